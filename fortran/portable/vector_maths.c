/* The vector functions that came with glibc 2.35. Each calls glibc's own if this system has it,
 * and otherwise goes an element at a time, so that one binary runs on old systems and new. */
#include <dlfcn.h>
#include <immintrin.h>
#include <math.h>

static void *find(const char *symbol) {
    void *library = dlopen("libmvec.so.1", RTLD_LAZY);
    return library ? dlsym(library, symbol) : 0;
}

#define DEFINE(symbol, isa, type, parameters, arguments, element)                              \
    static type (*symbol##_found) parameters;                                                  \
    __attribute__((constructor)) static void symbol##_look(void) {                             \
        symbol##_found = (type (*) parameters)find(#symbol);                                   \
    }                                                                                          \
    __attribute__((target(isa), visibility("hidden"))) type symbol parameters {                \
        if (symbol##_found) return symbol##_found arguments;                                   \
        for (unsigned i = 0; i < sizeof x / sizeof(double); i++) x[i] = element;               \
        return x;                                                                              \
    }
#define OF_ONE(name, width, isa, type) \
    DEFINE(_ZGV##width##v_##name, isa, type, (type x), (x), name(x[i]))
#define OF_TWO(name, width, isa, type) \
    DEFINE(_ZGV##width##vv_##name, isa, type, (type x, type y), (x, y), name(x[i], y[i]))
#define WIDTHS(kind, name) \
    kind(name, bN2, "sse2", __m128d) kind(name, dN4, "avx2", __m256d) kind(name, eN8, "avx512f", __m512d)

WIDTHS(OF_ONE, acos)
WIDTHS(OF_ONE, acosh)
WIDTHS(OF_ONE, asin)
WIDTHS(OF_ONE, asinh)
WIDTHS(OF_ONE, atan)
WIDTHS(OF_ONE, atanh)
WIDTHS(OF_ONE, cosh)
WIDTHS(OF_ONE, erf)
WIDTHS(OF_ONE, erfc)
WIDTHS(OF_ONE, log10)
WIDTHS(OF_ONE, sinh)
WIDTHS(OF_ONE, tan)
WIDTHS(OF_ONE, tanh)
WIDTHS(OF_TWO, atan2)
WIDTHS(OF_TWO, hypot)
