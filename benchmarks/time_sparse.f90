! Times NLLSSRR on simulated lines in the shape of a potential fit of MgH. Prints seconds and DSE.

module sparse_data
   use, intrinsic :: iso_fortran_env, only: dp => real64
   implicit none
   private
   integer, parameter, public :: n = 20103, m = 2433, shared = 40
   real(dp), public :: slopes(shared, n)
   integer, public :: term(n)
end module sparse_data

subroutine dyidpj(i, ndata, nptot, yobs, yc, pv, pd)
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use sparse_data, only: slopes, term, shared
   implicit none
   integer, intent(in) :: i, ndata, nptot
   real(dp), intent(in) :: yobs, pv(nptot)
   real(dp), intent(out) :: yc, pd(nptot)

   pd = 0
   pd(:shared) = slopes(:, i)
   pd(term(i)) = 1
   yc = pv(term(i)) + dot_product(slopes(:, i), pv(:shared))
end subroutine dyidpj

program time_sparse
   use, intrinsic :: iso_fortran_env, only: dp => real64, int64
   use sparse_data, only: slopes, term, n, m, shared
   implicit none
   external :: nllssrr
   real(dp), allocatable :: y(:), sigma(:), yd(:), cm(:, :)
   real(dp) :: pv(m), pu(m), ps(m), dse, tstps, tstpu
   integer(int64) :: start, now, rate
   integer :: ifxp(m), i, seed_size

   call random_seed(size=seed_size)
   call random_seed(put=[(i, i=1, seed_size)])
   allocate (y(n), yd(n), sigma(n), cm(m, m), source=1.0_dp)
   call random_number(slopes)
   call random_number(y)
   term = [(shared + 1 + mod(7*i, m - shared), i=1, n)]
   y = sqrt(12.0_dp)*y + term + sum(slopes, dim=1)
   ifxp = 0
   pv = 0
   call system_clock(start, rate)
   call nllssrr(n, m, m, 30, 0, 0, 0, ifxp, y, sigma, yd, pv, pu, ps, cm, tstps, tstpu, dse)
   call system_clock(now)
   print *, real(now - start, dp)/rate, dse
end program time_sparse
