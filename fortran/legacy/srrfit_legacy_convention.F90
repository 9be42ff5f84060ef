!> The call of DYIDPJ. This file is compiled once for each convention for its arguments.
module srrfit_legacy_convention
   use srrfit_base, only: dp
   use srrfit_legacy_nonlinear, only: legacy_caller
   implicit none
   private

#if defined(CONVENTION_dpotfit)
   logical, parameter, public :: has_ties = .true.
#else
   logical, parameter, public :: has_ties = .false.
#endif

   type, public, extends(legacy_caller) :: dyidpj_caller
   contains
      procedure :: value
   end type dyidpj_caller

contains

   !> One call of the program's DYIDPJ.
   recursive function value(self, i, p) result(yc)
      class(dyidpj_caller), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: yc
      ! allow(external-procedure)
      external :: dyidpj

      if (i == 1) self%pv = p
#if defined(CONVENTION_dpotfit)
      call dyidpj((i), self%ndata, self%nptot, self%yo(i), yc, self%pv, self%pd)
#elif defined(CONVENTION_dparfit)
      call dyidpj((i), self%ndata, self%nptot, yc, self%pv, self%pd, self%ps)
#elif defined(CONVENTION_betafit)
      call dyidpj((i), self%ndata, self%nptot, self%ifxp, yc, self%pv, self%pd, self%ps)
#else
      call dyidpj((i), self%ndata, self%nptot, self%ifxp, yc, self%pv, self%pd, self%ps, &
                  self%rmsr)
#endif
   end function value

end module srrfit_legacy_convention
