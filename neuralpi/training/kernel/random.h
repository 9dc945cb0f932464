/* RandomDraw.counts */

INLINE bits hashed(vec seed, vec sample, uint32_t entry, uint32_t stream) {
    bits x = (bits)CONVERTED(seed, signed_bits) * 0x9E3779B1u +
             (bits)CONVERTED(sample, signed_bits) * 0x85EBCA77u +
             (entry * 0xC2B2AE3Du + stream);
    x = (x ^ (x >> 16)) * 0x7FEB352Du;
    x = (x ^ (x >> 15)) * 0x446CA68Bu;
    return x ^ (x >> 16);
}
INLINE vec uniform_counts(bits x) { return CONVERTED((signed_bits)(x >> 8), vec); }
INLINE vec normal_counts(bits x) {
    x = (x & 0x00FF00FF) + ((x >> 8) & 0x00FF00FF);
    return CONVERTED((signed_bits)((x & 0xFFFF) + (x >> 16)) - 510, vec);
}
