!> Wald and Wolfowitz's test of the signs of residuals. A model that misses something leaves few
!> runs.
module srrfit_runs
   use srrfit_base, only: dp, i8, nan
   implicit none
   private
   public :: runs_test

   integer, parameter :: fewest = 8  !< signs: fewer can show nothing
   integer, parameter :: most_to_count = 200  !< beyond this the number of runs is normal

contains

   !> The runs of one sign, the number expected, and the chance of so few; NaN for too few signs.
   pure subroutine runs_test(residuals, runs, expected, p_value)
      real(dp), intent(in) :: residuals(:)
      integer(i8), intent(out) :: runs
      real(dp), intent(out) :: expected, p_value
      real(dp) :: above, below, n, last
      integer(i8) :: i

      runs = 0
      last = 0
      do i = 1, size(residuals, kind=i8)
         if (residuals(i) == 0 .or. sign(1.0_dp, residuals(i)) == last) cycle
         last = sign(1.0_dp, residuals(i))
         runs = runs + 1
      end do
      above = real(count(residuals > 0, kind=i8), dp)
      below = real(count(residuals < 0, kind=i8), dp)
      n = above + below
      expected = nan
      p_value = nan
      if (n < fewest) return
      expected = 1 + 2*above*below/n
      if (min(above, below) == 0) then
         expected = (n + 1)/2
         p_value = 0.5_dp**(n - 1)
      else if (n > most_to_count) then
         p_value = erfc((expected - real(runs, dp) - 0.5_dp) &
                        /sqrt(2*(expected - 1)*(expected - 2)/(n - 1)))/2
      else
         p_value = sum([(ways(i/2, i) + ways((i + 1)/2, i), i=2, runs)])/choose(n, above)
      end if

   contains

      !> To make this total of runs, of which this many are positive.
      pure real(dp) function ways(positive, total)
         integer(i8), intent(in) :: positive, total
         ways = choose(above - 1, positive - 1.0_dp)*choose(below - 1, total - positive - 1.0_dp)
      end function ways

   end subroutine runs_test

   pure real(dp) function choose(n, k)
      real(dp), intent(in) :: n, k
      integer :: i
      choose = product([((n - i + 1)/i, i=1, nint(k))])
   end function choose

end module srrfit_runs
