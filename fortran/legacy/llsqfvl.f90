!> A linear fit whose rows come from the caller's DYIDPJ(I, NDATA, NPARM, PD), in two sweeps.
recursive subroutine llsqfvl(ndata, nparm, mxdata, mxparm, yo, yu, yd, pv, pu, ps, cm, dse)
   use srrfit_base, only: dp
   use srrfit_legacy_linear, only: fit_legacy_linear, row_callback_source, design_row
   implicit none
   integer, intent(in) :: ndata, nparm, mxdata, mxparm
   real(dp), intent(in) :: yo(ndata), yu(ndata)
   real(dp), intent(inout) :: yd(ndata), pv(nparm), pu(nparm), ps(nparm), cm(mxparm, nparm), dse
   procedure(design_row) :: dyidpj
   type(row_callback_source) :: rows

   rows%dyidpj => dyidpj
   rows%n_data = ndata
   rows%n_parameters = nparm
   rows%scratch_size = mxparm
   rows%thread_safe = .false.
   call fit_legacy_linear("LLSQFVL", rows, ndata, nparm, mxdata, mxparm, yo, yu, yd, pv, pu, ps, &
                          cm, dse)
end subroutine llsqfvl
