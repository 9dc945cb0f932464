#ifdef _WIN32
#include <windows.h>
#define load(path) (void *)LoadLibraryA(path)
#define find(library, name) (void (*)(void)) GetProcAddress(library, name)
#else
#include <dlfcn.h>
#define load(path) dlopen(path, RTLD_NOW)
#define find(library, name) (void (*)(void)) dlsym(library, name)
#endif
