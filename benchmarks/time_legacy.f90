! Times whichever LLSQF and NLLSSRR it is linked with, on simulated data. Prints seconds and DSE.

module timing_data
   use, intrinsic :: iso_fortran_env, only: dp => real64
   implicit none
   private
   real(dp), allocatable, public :: rows(:, :)
end module timing_data

!> As cheap as a DYIDPJ can be: a stored row of a linear model.
subroutine dyidpj(i, ndata, nptot, yobs, yc, pv, pd)
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use timing_data, only: rows
   implicit none
   integer, intent(in) :: i, ndata, nptot
   real(dp), intent(in) :: yobs, pv(nptot)
   real(dp), intent(out) :: yc, pd(nptot)

   pd = rows(:, i)
   yc = dot_product(pd, pv)
end subroutine dyidpj

program time_legacy
   use, intrinsic :: iso_fortran_env, only: dp => real64, int64
   use timing_data, only: rows
   implicit none
   external :: llsqf, nllssrr

   call time_one(9552, 47, .false.)
   call time_one(1000000, 26, .false.)
   call time_one(9552, 47, .true.)

contains

   subroutine time_one(n, m, rounding)
      integer, intent(in) :: n, m
      logical, intent(in) :: rounding
      real(dp), allocatable :: design(:, :), y(:), sigma(:), yd(:)
      real(dp) :: pv(m), pu(m), ps(m), cm(m, m), dse, tstps, tstpu, best
      integer(int64) :: began, start, now, rate
      integer :: ifxp(m), j, seed_size

      call random_seed(size=seed_size)
      call random_seed(put=[(j, j=1, seed_size)])
      allocate (design(n, m), y(n), sigma(n), yd(n))
      call random_number(design)
      call random_number(sigma)
      call random_number(y)
      design = design - 0.5_dp
      sigma = 0.5_dp + sigma
      y = matmul(design, [(1 + sqrt(real(j, dp)), j=1, m)]) + sqrt(12.0_dp)*(y - 0.5_dp)*sigma
      if (rounding) rows = transpose(design)
      ifxp = 0
      best = huge(best)
      call system_clock(began, rate)
      now = began
      do while (now - began < rate)
         pv = 0
         call system_clock(start)
         if (rounding) then
            call nllssrr(n, m, m, 30, 1, 0, 0, ifxp, y, sigma, yd, pv, pu, ps, cm, tstps, tstpu, &
                         dse)
         else
            call llsqf(n, m, n, m, y, sigma, design, yd, pv, pu, ps, cm, dse)
         end if
         call system_clock(now)
         best = min(best, real(now - start, dp)/rate)
      end do
      print *, best, dse
   end subroutine time_one

end program time_legacy
