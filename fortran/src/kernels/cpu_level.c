/* Which kernels this CPU can run: 0 baseline, 1 AVX2, 2 AVX-512. SRRFIT_KERNEL can lower it. */
#include <stdlib.h>
#include <string.h>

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
