!> A nonlinear fit with rounding, as the earlier programs call it: without CYCMAX.
recursive subroutine nllssrr(ndata, nptot, npmax, iround, robust, lprint, ifxp, &
                             yo, yu, yd, pv, pu, ps, cm, tstps, tstpu, dse)
   use srrfit_base, only: dp
   use srrfit_legacy_convention, only: dyidpj_caller, convention, has_ties, usual_cycles
   use srrfit_legacy_nonlinear, only: fit_legacy_nonlinear
   implicit none
   integer, intent(in) :: ndata, nptot, npmax, iround, robust, lprint, ifxp(nptot)
   real(dp), intent(inout) :: yo(ndata), yu(ndata), yd(ndata), pv(nptot), pu(nptot), ps(nptot)
   real(dp), intent(inout) :: cm(npmax, nptot), tstps, tstpu, dse
   type(dyidpj_caller) :: caller

   call fit_legacy_nonlinear(caller, convention, has_ties, ndata, nptot, npmax, usual_cycles, &
                             iround, robust, lprint, ifxp, yo, yu, yd, pv, pu, ps, cm, tstps, &
                             tstpu, dse)
end subroutine nllssrr
