/* Runs a job of the training kernel from an image of its memory, and writes the image back.
   The file holds a count, that many places of pointers, and the image, which begins with the job.
   Pointers are stored as offsets. The job's first member is the program. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "loading.h"

int main(int count, char **paths) {
    static int64_t file[1 << 22];
    FILE *stream = count == 4 ? fopen(paths[1], "rb") : NULL;
    void *runtime = load(paths[2]), *generated = load(paths[3]);
    if (!stream || !runtime || !generated) return 1;
    const size_t size = fread(file, 1, sizeof file, stream);
    int64_t *image = file + 1 + file[0];
    fclose(stream);
    for (int64_t k = 1; k <= file[0]; k++) image[file[k] / 8] += (intptr_t)image;
    image[0] = (intptr_t)find(generated, "program");
    const int64_t bytes = ((int64_t(*)(void *))find(runtime, "work_bytes"))(image);
    ((void (*)(void *, void *, int))find(runtime, "work"))(image, malloc(bytes), 1);
    stream = fopen(paths[1], "wb");
    return fwrite(file, 1, size, stream) != size || fclose(stream);
}
