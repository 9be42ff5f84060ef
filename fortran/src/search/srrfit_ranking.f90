!> Ranking a search's draws side by side in the vector lanes.
module srrfit_ranking
   use srrfit_base, only: dp, eps, lanes, infinity, indices_of
   use srrfit_formula_source, only: formula_source
   use srrfit_lanes, only: lane_sweep
   use srrfit_source, only: row_source
   implicit none
   private
   public :: ranker, can_rank

   type, extends(lane_sweep) :: ranker
   contains
      procedure :: take_data, contenders
   end type ranker

contains

   !> Whether the data are short, and of a size whose squares are safe.
   pure logical function can_rank(y, weights)
      real(dp), intent(in) :: y(:), weights(:)
      integer, parameter :: most_rows = 1000  ! beyond which a single sweep fills the vectors
      real(dp), parameter :: safe = 1e50_dp

      associate (sizes => [maxval(abs(y)), maxval(weights)])
         can_rank = size(y) <= most_rows .and. all(sizes < safe .and. sizes > 1/safe)
      end associate
   end function can_rank

   !> Give every lane the same rows. The source must be one that runs in lanes.
   subroutine take_data(self, source, solved, x, y, weights)
      class(ranker), intent(inout), target :: self
      class(row_source), intent(in), target :: source
      logical, intent(in) :: solved(:)
      real(dp), intent(in) :: x(:, :), y(:), weights(:)
      integer :: lane

      select type (source)
      class is (formula_source)
         call self%begin(source, size(solved), indices_of(solved), size(y), size(x, 2), .false.)
      end select
      do lane = 1, lanes
         call self%load_x(lane, x)
         call self%load_y(lane, y, weights)
      end do
   end subroutine take_data

   !> The draws that may be the best once the linear parameters are solved for, given the rounding
   !> errors of the normal equations. Each is a column.
   function contenders(self, draws)
      class(ranker), intent(inout) :: self
      real(dp), intent(in) :: draws(:, :)
      real(dp), allocatable :: contenders(:, :)
      real(dp), dimension(lanes, size(self%columns)) :: damping, step, variances
      real(dp) :: gain(lanes), clearance(lanes), least(size(draws, 2)), error, bar
      integer :: first, lane, m

      m = size(self%columns)
      damping = 0
      bar = infinity
      do first = 0, size(draws, 2) - 1, lanes
         do lane = 1, lanes
            self%point(lane, :) = draws(:, min(first + lane, size(draws, 2)))
         end do
         self%point(:, self%columns) = 0
         call self%sweep()
         call self%kernels%solve_lanes(m, self%products, damping, step, gain, variances, clearance)
         do lane = 1, min(lanes, size(draws, 2) - first)
            error = 100*eps*self%loss(lane)/max(clearance(lane), eps**2)
            least(first + lane) = self%loss(lane) - gain(lane) - error
            if (least(first + lane) + 2*error < bar) bar = least(first + lane) + 2*error
         end do
      end do
      contenders = draws(:, indices_of(least <= bar .or. bar == infinity))
   end function contenders

end module srrfit_ranking
