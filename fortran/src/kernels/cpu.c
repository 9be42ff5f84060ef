/* What Fortran cannot ask of the CPU. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* 0 baseline, 1 AVX2, 2 AVX-512. SRRFIT_KERNEL can lower it. */
static int level;

__attribute__((constructor)) static void probe(void) {
#if defined(__x86_64__)
    const char *limit = getenv("SRRFIT_KERNEL");
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) level = 1;
    if (level == 1 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) level = 2;
    if (limit && !strcmp(limit, "avx2") && level > 1) level = 1;
    if (limit && !strcmp(limit, "baseline")) level = 0;
#endif
}

int srrfit_cpu_level(void) { return level; }

/* A hint never faults, so the range may run past the end of the array. */
void srrfit_prefetch(const double *from, int64_t skip, int64_t count) {
    for (int64_t i = 0; i < count; i += 8) __builtin_prefetch((void *)((uintptr_t)from + 8 * (skip + i)));
}
