/* Fortran's own IEEE procedures cannot do this for a caller: their effect ends on return. */
#include <fenv.h>

_Static_assert(sizeof(fenv_t) <= 128, "srrfit_flags keeps 128 bytes");

void srrfit_hold_flags(fenv_t *saved) { feholdexcept(saved); }

void srrfit_restore_flags(const fenv_t *saved) { fesetenv(saved); }
