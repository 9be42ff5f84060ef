!> The call of DYIDPJ. This file is compiled once for each convention for its arguments.
module srrfit_legacy_convention
   use srrfit_base, only: dp, nan
   use srrfit_legacy_nonlinear, only: legacy_caller
   implicit none
   private

   !> For a message: the library, and the arguments that it gives DYIDPJ.
#if defined(CONVENTION_dpotfit)
   character(len=*), parameter, public :: convention = &
      "srrfit-legacy-dpotfit, for DYIDPJ(I,NDATA,NPTOT,YOBS,YC,PV,PD)"
#elif defined(CONVENTION_dpotfit1)
   character(len=*), parameter, public :: convention = &
      "srrfit-legacy-dpotfit1, for DYIDPJ(I,NDATA,NPTOT,IFXP,YOBS,YC,PV,PD,PS,RMSR)"
#elif defined(CONVENTION_dparfit)
   character(len=*), parameter, public :: convention = &
      "srrfit-legacy-dparfit, for DYIDPJ(I,NDATA,NPTOT,YC,PV,PD,PS)"
#elif defined(CONVENTION_betafit)
   character(len=*), parameter, public :: convention = &
      "srrfit-legacy-betafit, for DYIDPJ(I,NDATA,NPTOT,IFXP,YC,PV,PD,PS)"
#else
   character(len=*), parameter, public :: convention = &
      "srrfit-legacy-2004, for DYIDPJ(I,NDATA,NPTOT,IFXP,YC,PV,PD,PS,RMSR)"
#endif
   logical, parameter, public :: has_ties = index(convention, "dpotfit") > 0
   !> For the callers that have no CYCMAX.
   integer, parameter, public :: usual_cycles = merge(50, 30, index(convention, "dpotfit1") > 0)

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

      if (i == 1) where (.not. self%held) self%pv = p
      yc = nan  ! which stays if DYIDPJ has its arguments in another order
#if defined(CONVENTION_dpotfit)
      call dyidpj((i), self%ndata, self%nptot, self%yo(i), yc, self%pv, self%pd)
#elif defined(CONVENTION_dpotfit1)
      call dyidpj((i), self%ndata, self%nptot, self%ifxp, self%yo(i), yc, self%pv, self%pd, &
                  self%ps, self%rmsr)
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
