! NLLSSRR's entry point. It is compiled once for each convention for DYIDPJ's arguments.

module srrfit_legacy_convention
   use srrfit_base, only: dp
   use srrfit_legacy_nonlinear, only: legacy_caller
   implicit none
   private

   type, public, extends(legacy_caller) :: dyidpj_caller
   contains
      procedure :: value
   end type dyidpj_caller

contains

   recursive function value(self, i, p) result(yc)
      class(dyidpj_caller), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp) :: yc
      external :: dyidpj  ! allow(external-procedure)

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

#if defined(CONVENTION_2004)
recursive subroutine nllssrr(ndata, nptot, npmax, iround, robust, lprint, ifxp, &
                             yo, yu, yd, pv, pu, ps, cm, tstps, tstpu, dse)
#else
recursive subroutine nllssrr(ndata, nptot, npmax, cycmax, iround, robust, lprint, ifxp, &
                             yo, yu, yd, pv, pu, ps, cm, tstps, tstpu, dse)
#endif
   use srrfit_base, only: dp
   use srrfit_legacy_convention, only: dyidpj_caller
   use srrfit_legacy_nonlinear, only: fit_legacy_nonlinear
   implicit none
   integer, intent(in) :: ndata, nptot, npmax, iround, robust, lprint, ifxp(nptot)
   real(dp), intent(inout) :: yo(ndata), yu(ndata), yd(ndata), pv(nptot), pu(nptot), ps(nptot)
   real(dp), intent(inout) :: cm(npmax, nptot), tstps, tstpu, dse
#if defined(CONVENTION_2004)
   integer, parameter :: cycmax = 30
#else
   integer, intent(in) :: cycmax
#endif
#if defined(CONVENTION_dpotfit)
   logical, parameter :: ties = .true.
#else
   logical, parameter :: ties = .false.
#endif
   type(dyidpj_caller) :: caller

   call fit_legacy_nonlinear(caller, ties, ndata, nptot, npmax, cycmax, iround, robust, &
                             lprint, ifxp, yo, yu, yd, pv, pu, ps, cm, tstps, tstpu, dse)
end subroutine nllssrr
