! The baseline for the drop-in routines: the method of the originals, written for this benchmark
! from its published description. Each row is rotated into the triangle by Givens rotations; a fit
! ends when its RMS deviation stands still; rounding refits on the data after every parameter.

module givens
   use, intrinsic :: iso_fortran_env, only: dp => real64
   implicit none
   private
   public :: dp, rotate_in, solve

contains

   !> r is the triangle's transpose, so that the inner loop runs through memory in order.
   subroutine rotate_in(m, row, r)
      integer, intent(in) :: m
      real(dp), intent(inout) :: row(m + 1), r(m + 1, m + 1)
      real(dp) :: length, c, s, above
      integer :: j, k

      do j = 1, m + 1
         if (row(j) == 0) cycle
         length = sqrt(r(j, j)**2 + row(j)**2)
         c = r(j, j)/length
         s = row(j)/length
         r(j, j) = length
         do k = j + 1, m + 1
            above = r(k, j)
            r(k, j) = c*above + s*row(k)
            row(k) = c*row(k) - s*above
         end do
      end do
   end subroutine rotate_in

   subroutine solve(m, r, step, v)
      integer, intent(in) :: m
      real(dp), intent(in) :: r(m + 1, m + 1)
      real(dp), intent(out) :: step(m), v(m, m)
      real(dp) :: inverse(m, m)
      integer :: j, k

      inverse = 0
      do j = 1, m
         inverse(j, j) = 1/r(j, j)
         do k = j - 1, 1, -1
            inverse(k, j) = -dot_product(r(k + 1:j, k), inverse(k + 1:j, j))/r(k, k)
         end do
      end do
      step = matmul(inverse, r(m + 1, :m))
      v = matmul(inverse, transpose(inverse))
   end subroutine solve

end module givens

subroutine llsqf(ndata, nparm, mxdata, mxparm, yo, yu, dydp, yd, pv, pu, ps, cm, dse)
   use givens, only: dp, rotate_in, solve
   implicit none
   integer, intent(in) :: ndata, nparm, mxdata, mxparm
   real(dp), intent(in) :: yo(ndata), yu(ndata), dydp(mxdata, nparm)
   real(dp), intent(out) :: yd(ndata), pv(nparm), pu(nparm), ps(nparm), cm(mxparm, nparm), dse
   real(dp) :: r(nparm + 1, nparm + 1), row(nparm + 1), v(nparm, nparm), spreads(nparm)
   integer :: i, j

   r = 0
   do i = 1, ndata
      row(:nparm) = dydp(i, :)*(1/yu(i))
      row(nparm + 1) = yo(i)/yu(i)
      call rotate_in(nparm, row, r)
   end do
   call solve(nparm, r, pv, v)
   do i = 1, ndata
      yd(i) = yo(i) - dot_product(dydp(i, :), pv)
   end do
   dse = sqrt(sum((yd/yu)**2)/(ndata - nparm))
   spreads = [(sqrt(v(j, j)), j=1, nparm)]
   pu = 1.96_dp*dse*spreads
   ps = 0.1_dp/nparm*dse*sqrt(real(ndata, dp))/norm2(r(:nparm, :), dim=2)
   do j = 1, nparm
      cm(:nparm, j) = v(:, j)/(spreads*spreads(j))
   end do
end subroutine llsqf

!> Only what the timing program asks for: free parameters, rounded by largest relative uncertainty.
subroutine nllssrr(ndata, nptot, npmax, cycmax, iround, robust, lprint, ifxp, yo, yu, yd, pv, pu, &
                   ps, cm, tstps, tstpu, dse)
   use givens, only: dp, rotate_in, solve
   implicit none
   integer, intent(in) :: ndata, nptot, npmax, cycmax, iround, robust, lprint, ifxp(nptot)
   real(dp), intent(inout) :: yo(ndata), yu(ndata), yd(ndata), pv(nptot), pu(nptot), ps(nptot)
   real(dp), intent(inout) :: cm(npmax, nptot), tstps, tstpu, dse
   real(dp), allocatable :: r(:, :), row(:), v(:, :), step(:), widths(:)
   real(dp) :: pd(npmax), yc, rms, last_rms, unit, rounded
   integer, allocatable :: free(:)
   integer :: m, cycles, i, j
   external :: dyidpj

   free = [(j, j=1, nptot)]
   do m = nptot, 0, -1
      allocate (r(m + 1, m + 1), row(m + 1), v(m, m), step(m))
      last_rms = 0
      do cycles = 1, merge(cycmax, 1, m > 0)
         r = 0
         do i = 1, ndata
            call dyidpj(i, ndata, nptot, yo(i), yc, pv, pd)
            yd(i) = yc - yo(i)
            row(:m) = pd(free)*(1/yu(i))
            row(m + 1) = -yd(i)/yu(i)
            call rotate_in(m, row, r)
         end do
         call solve(m, r, step, v)
         pv(free) = pv(free) + step
         rms = sqrt(sum((yd/yu)**2)/ndata)
         if (abs(rms - last_rms) < 1e-7_dp*rms) exit
         last_rms = rms
      end do
      dse = rms*sqrt(real(ndata, dp)/(ndata - nptot))
      if (m == 0) exit
      widths = [(1.96_dp*rms*sqrt(v(j, j)*ndata/(ndata - m)), j=1, m)]
      if (m == nptot) pu = widths
      j = maxloc(widths/abs(pv(free)), dim=1)
      unit = 10.0_dp**(floor(log10(widths(j))) + 1 - iround)
      rounded = unit*anint(pv(free(j))/unit)
      pv(free) = pv(free) + v(:, j)/v(j, j)*(rounded - pv(free(j)))
      free = [free(:j - 1), free(j + 1:)]
      deallocate (r, row, v, step)
   end do
end subroutine nllssrr
