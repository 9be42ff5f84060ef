!> A linear fit of a stored design matrix.
subroutine llsqf(ndata, nparm, mxdata, mxparm, yo, yu, dydp, yd, pv, pu, ps, cm, dse)
   use srrfit_base, only: dp, i8
   use srrfit_legacy_linear, only: fit_legacy_linear
   use srrfit_matrix, only: matrix_source
   implicit none
   integer, intent(in) :: ndata, nparm, mxdata, mxparm
   real(dp), intent(in) :: yo(ndata), yu(ndata)
   real(dp), intent(in), target :: dydp(int(mxdata, i8)*nparm)
   real(dp), intent(inout) :: yd(ndata), pv(nparm), pu(nparm), ps(nparm), cm(mxparm, nparm), dse
   type(matrix_source) :: rows

   rows%elements => dydp
   rows%column_stride = mxdata
   call fit_legacy_linear("LLSQF", rows, ndata, nparm, mxdata, mxparm, yo, yu, yd, pv, pu, ps, &
                          cm, dse)
end subroutine llsqf
