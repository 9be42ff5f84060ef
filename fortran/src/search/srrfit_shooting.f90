!> Starts for rate equations. Draws are ranked by a rough integration, and the best few are fitted
!> in logarithms. An oscillator soon falls out of step with its data, so every other time the draws
!> meet only the early data, and their fits are then followed as the time is doubled.
module srrfit_shooting
   use srrfit_base, only: dp, indices_of, is_finite, order_of
   use srrfit_formula_source, only: formula_source
   use srrfit_ground, only: ground, trial
   use srrfit_operations, only: op_cumsum, op_convolve
   use srrfit_scouts, only: to_size
   implicit none
   private
   public :: shoot

   integer, parameter :: draws_a_parameter = 15, most_draws = 150, n_fitted = 3, cycles_a_fit = 20
   integer, parameter :: rows_a_parameter = 4  !< in the earliest stretch, at least
   !> The share of the rows that the draws meet, in turn.
   real(dp), parameter :: shares(*) = [1.0_dp, 0.25_dp, 0.125_dp, 1.0_dp, 0.25_dp, 0.5_dp]

contains

   !> The best fit of this round.
   type(trial) function shoot(site, values, round) result(best)
      type(ground), intent(inout), target :: site
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: round
      real(dp), allocatable :: x(:, :), y(:), sigma(:)
      integer, allocatable :: order(:)
      type(trial) :: fits(n_fitted)
      logical :: in_logs(size(values))
      integer :: length, k

      x = site%x
      y = site%y
      sigma = site%sigma
      order = order_of(x(:, site%draws%scales%time_column))
      length = max(nint(shares(1 + mod(round, size(shares)))*size(y)), &
                   rows_a_parameter*count(.not. site%limits%fixed))
      if (any(site%model%nodes(1, :site%model%root) == op_cumsum .or. &
              site%model%nodes(1, :site%model%root) == op_convolve)) length = size(y)
      in_logs = site%drawn .and. site%draws%sets_apart([(k, k=1, size(values))]) == 0
      call take_first(length)
      call draw_starts(site, values, fits)
      do
         do k = 1, n_fitted
            if (.not. is_finite(fits(k)%loss)) cycle
            fits(k) = site%descend((fits(k)%values), .not. site%limits%fixed, cycles_a_fit, in_logs)
         end do
         if (length >= size(y)) exit
         length = 2*length
         call take_first(length)
      end do
      best = fits(minloc(fits%loss, dim=1))

   contains

      subroutine take_first(n)
         integer, intent(in) :: n

         if (n >= size(y)) call site%take_rows(x, y, sigma)
         if (n < size(y)) call site%take_rows(x(order(:n), :), y(order(:n)), sigma(order(:n)))
      end subroutine take_first

   end function shoot

   subroutine draw_starts(site, values, best)
      type(ground), intent(inout), target :: site
      real(dp), intent(in) :: values(:)
      type(trial), intent(out) :: best(:)
      type(formula_source) :: source
      type(trial) :: found
      real(dp) :: point(size(values))
      integer :: k, worst

      call site%source_of(source)
      do k = 1, min(most_draws, draws_a_parameter*(1 + count(site%drawn)))
         if (mod(k, 20) == 0) call site%sketch()
         call site%draws%scales%new_pace(site%draws%dice)
         point = values
         call site%draws%draw_some(indices_of(site%drawn), site%limits, point)
         found = to_size(site, source, point, 0*values)
         worst = maxloc(best%loss, dim=1)
         if (found%loss < best(worst)%loss) best(worst) = found
      end do
   end subroutine draw_starts

end module srrfit_shooting
