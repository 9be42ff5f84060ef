!> Newton's method with the whole Hessian, for a point from which no Gauss-Newton step helps. Where
!> the Jacobian is singular at a minimum, only the residuals' own curvature holds the fit, and
!> Gauss-Newton leaves that out. The Hessian and the gradient are differences of the loss, since
!> derivatives by differences are at their worst where the Jacobian is singular. Lengths are in the
!> steps of those differences, and levels in the square of the first loss.
module srrfit_curvature
   use srrfit_base, only: dp, eps, is_finite
   use srrfit_steps, only: local_model
   use srrfit_triangle, only: back_substitute, forward_substitute
   use srrfit_whitening, only: cholesky
   implicit none
   private
   public :: newton_walk

   integer, parameter :: most_parameters = 40  !< a round costs as many sweeps as their square
   integer, parameter :: most_rounds = 8  !< two or three are usual
   integer, parameter :: most_halvings = 4  !< of a step that fails
   !> Of a parameter's size, or of what changes the model by the loss: the step of a difference.
   real(dp), parameter :: spacing_share = 3e-4_dp
   !> Of the diagonal: above the errors of the differences, so that a redundant parameter passes.
   real(dp), parameter :: ridge = 1e-5_dp
   !> A fit that stalls further than this above its minimum has another fault, which must show.
   real(dp), parameter :: largest_fall = 0.01_dp
   real(dp), parameter :: last_fall = 1e-11_dp  !< the most that a minimum may leave
   !> The longest step that a minimum may leave. A kink or a jump looks like curvature that puts
   !> the minimum about one spacing away.
   real(dp), parameter :: last_step = 0.1_dp

   !> Sweep for the loss at trial and call tell, until finished.
   type :: newton_walk
      logical :: finished = .true.
      logical :: found = .false.  !< best is a minimum
      real(dp), allocatable :: trial(:), best(:)
      real(dp), allocatable, private :: spacings(:), slope(:), hessian(:, :), move(:)
      real(dp), private :: loss = 0, rise_ahead = 0
      !> The probe moves these two parameters, or one if they are the same; a step has column 0.
      integer, private :: row = 0, column = 0, direction = 1
      integer, private :: rounds = 0, halvings = 0
   contains
      procedure :: begin, tell
   end type newton_walk

contains

   !> Set out from here, which tell must be given again as it is.
   subroutine begin(self, here, start)
      class(newton_walk), intent(out) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:)
      real(dp) :: sizes(size(start))

      associate (free => here%movable, m => size(here%movable))
         if (m == 0 .or. m > most_parameters .or. here%loss == 0) return
         sizes = max(abs(here%values), abs(start))
         where (sizes == 0) sizes = 1
         where (here%norms*sizes > here%loss) sizes = here%loss/here%norms
         self%spacings = spacing_share*sizes(free)
         if (any(spacing_share*self%spacings < eps*abs(here%values(free)))) return
         allocate (self%hessian(m, m), self%slope(m))
      end associate
      self%finished = .false.
      call begin_round(self, here, here%values, here%loss)
   end subroutine begin

   subroutine begin_round(self, here, point, loss)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: point(:), loss

      self%best = point
      self%loss = loss
      self%row = 1
      self%column = 1
      self%direction = 1
      call place_probe(self, here)
   end subroutine begin_round

   !> Take the loss at the trial point. Each column begins at its diagonal, and goes up from there.
   subroutine tell(self, here, loss)
      class(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: loss
      real(dp) :: rise

      if (self%column == 0) then
         call judge_step(self, here, loss)
         return
      end if
      self%finished = .not. is_finite(loss)
      if (self%finished) return
      rise = (loss - self%loss)/here%loss*((loss + self%loss)/here%loss)
      self%direction = -self%direction
      if (self%direction < 0) then
         self%rise_ahead = rise
      else
         call take_pair(self, rise)
      end if
      if (self%column <= size(self%slope)) then
         call place_probe(self, here)
      else
         call find_step(self, here)
      end if
   end subroutine tell

   subroutine take_pair(self, rise_behind)
      type(newton_walk), intent(inout) :: self
      real(dp), intent(in) :: rise_behind

      associate (j => self%row, k => self%column, h => self%hessian)
         h(j, k) = (self%rise_ahead + rise_behind)/2
         if (j == k) self%slope(k) = (rise_behind - self%rise_ahead)/4
         if (j /= k) h(j, k) = (h(j, k) - h(j, j) - h(k, k))/2
         h(k, j) = h(j, k)
         j = j - 1
         if (j > 0) return
         k = k + 1
         j = k
      end associate
   end subroutine take_pair

   !> A bound within one spacing ends the walk.
   subroutine place_probe(self, here)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp) :: step(size(self%spacings))

      step = 0
      step(self%row) = self%direction
      step(self%column) = self%direction
      self%trial = self%best
      self%trial(here%movable) = self%best(here%movable) + step*self%spacings
      self%finished = any(self%trial < here%lower .or. self%trial > here%upper)
   end subroutine place_probe

   !> A Hessian that is not positive definite ends the walk: there is no minimum nearby.
   subroutine find_step(self, here)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      integer :: k, bad_row

      do k = 1, size(self%slope)
         self%hessian(k, k) = (1 + ridge)*self%hessian(k, k)
         if (self%hessian(k, k) == 0 .and. self%slope(k) == 0) self%hessian(k, k) = 1
      end do
      call cholesky(self%hessian, bad_row)
      self%finished = bad_row /= 0
      if (self%finished) return
      self%move = self%slope
      call forward_substitute(self%hessian, self%move)
      call back_substitute(self%hessian, self%move)
      self%found = dot_product(self%move, self%slope) < last_fall .and. &
                   all(abs(self%move) < last_step)
      self%rounds = self%rounds + 1
      self%finished = self%found .or. self%rounds == most_rounds .or. &
                      dot_product(self%move, self%slope) > largest_fall
      self%column = 0
      self%halvings = 0
      call try_step(self, here)
   end subroutine find_step

   subroutine try_step(self, here)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here

      self%trial = self%best
      self%trial(here%movable) = self%best(here%movable) + self%move*self%spacings
      self%trial = max(here%lower, min(here%upper, self%trial))
   end subroutine try_step

   subroutine judge_step(self, here, loss)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: loss

      if (loss <= self%loss + here%noise) then
         call begin_round(self, here, (self%trial), loss)
      else
         self%halvings = self%halvings + 1
         self%finished = self%halvings > most_halvings
         self%move = self%move/2
         call try_step(self, here)
      end if
   end subroutine judge_step

end module srrfit_curvature
