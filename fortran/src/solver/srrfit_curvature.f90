!> Newton's method with the whole Hessian, for a point from which no Gauss-Newton step helps. Where
!> the Jacobian is singular at a minimum, only the residuals' own curvature holds the fit, and
!> Gauss-Newton leaves that out. The Hessian is from differences of the gradient. Lengths are in the
!> steps of those differences, and levels in the square of the first loss.
module srrfit_curvature
   use srrfit_base, only: dp, eps, infinity
   use srrfit_steps, only: local_model
   use srrfit_sweep, only: sweep
   use srrfit_triangle, only: back_substitute, forward_substitute
   use srrfit_whitening, only: cholesky
   implicit none
   private
   public :: newton_walk

   integer, parameter :: most_parameters = 100  !< a round costs two sweeps for each
   integer, parameter :: most_rounds = 8  !< two or three are usual
   integer, parameter :: most_halvings = 4  !< of a step that fails
   !> Of a parameter's size, or of what changes the model by the loss: the step of a difference.
   real(dp), parameter :: spacing_share = 1e-4_dp
   !> Of the diagonal: above the errors of the differences, so that a redundant parameter passes.
   real(dp), parameter :: ridge = 1e-6_dp
   real(dp), parameter :: last_fall = 1e-11_dp  !< the most that a minimum may leave
   !> The longest step that a minimum may leave. A kink or a jump looks like curvature that puts
   !> the minimum about one spacing away.
   real(dp), parameter :: last_step = 0.1_dp

   !> Sweep for the factor at trial and call tell, until finished.
   type :: newton_walk
      logical :: finished = .true.
      logical :: found = .false.  !< best is a minimum
      real(dp), allocatable :: trial(:), best(:)
      real(dp), allocatable, private :: spacings(:), slope(:), hessian(:, :), move(:)
      real(dp), private :: loss = 0, ahead = 0
      integer, private :: probes = 0, rounds = 0, halvings = 0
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
         self%spacings = spacing_share*sizes
         if (any(spacing_share*self%spacings(free) < eps*abs(here%values(free)))) return
         allocate (self%hessian(m, m))
         self%slope = here%slopes(free)/here%loss*(here%norms(free)*self%spacings(free)/here%loss)
      end associate
      self%finished = .false.
      self%best = here%values
      self%loss = here%loss
      call next_probe(self, here)
   end subroutine begin

   !> Take the sweep at the trial point.
   subroutine tell(self, here, pass, usable)
      class(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      type(sweep), intent(in) :: pass
      logical, intent(in) :: usable
      real(dp) :: slopes(size(here%values))
      integer :: k, j

      slopes = 0
      if (usable) slopes = pass%factor%transposed_times(pass%factor%right_side()/here%loss, &
                                                        here%loss/self%spacings)
      if (self%probes == 0) then
         call judge_step(self, here, merge(pass%loss, infinity, usable), slopes(here%movable))
         return
      end if
      self%finished = .not. usable
      if (self%finished) return
      k = (self%probes + 1)/2
      j = here%movable(k)
      if (mod(self%probes, 2) == 1) then
         self%hessian(:, k) = slopes(here%movable)
         self%ahead = self%trial(j)
      else if (self%ahead > self%trial(j)) then
         self%hessian(:, k) = (slopes(here%movable) - self%hessian(:, k))* &
                              (self%spacings(j)/(self%ahead - self%trial(j)))
      end if
      if (self%probes < 2*size(here%movable)) then
         call next_probe(self, here)
      else
         call find_step(self, here)
      end if
   end subroutine tell

   !> Each parameter goes up, and then down.
   subroutine next_probe(self, here)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      integer :: j

      self%probes = self%probes + 1
      j = here%movable((self%probes + 1)/2)
      self%trial = self%best
      self%trial(j) = self%best(j) + merge(1, -1, mod(self%probes, 2) == 1)*self%spacings(j)
      self%trial = max(here%lower, min(here%upper, self%trial))
   end subroutine next_probe

   !> A Hessian that is not positive definite ends the walk: there is no minimum nearby.
   subroutine find_step(self, here)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      integer :: k, bad_row

      self%hessian = (self%hessian + transpose(self%hessian))/2
      do k = 1, size(self%slope)
         self%hessian(k, k) = (1 + ridge)*self%hessian(k, k)
         if (all(self%hessian(:, k) == 0) .and. self%slope(k) == 0) self%hessian(k, k) = 1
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
      self%finished = self%found .or. self%rounds == most_rounds
      self%probes = 0
      self%halvings = 0
      call try_step(self, here)
   end subroutine find_step

   subroutine try_step(self, here)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here

      self%trial = self%best
      self%trial(here%movable) = self%best(here%movable) + self%move*self%spacings(here%movable)
      self%trial = max(here%lower, min(here%upper, self%trial))
   end subroutine try_step

   subroutine judge_step(self, here, loss, slope)
      type(newton_walk), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: loss, slope(:)

      if (loss <= self%loss + here%noise) then
         self%best = self%trial
         self%loss = loss
         self%slope = slope
         call next_probe(self, here)
      else
         self%halvings = self%halvings + 1
         self%finished = self%halvings > most_halvings
         self%move = self%move/2
         call try_step(self, here)
      end if
   end subroutine judge_step

end module srrfit_curvature
