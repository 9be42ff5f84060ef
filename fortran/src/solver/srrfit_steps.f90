!> The linearised problem at one point, and the steps that the methods take from it.
module srrfit_steps
   use srrfit_base, only: dp, eps, indices_of, norm
   use srrfit_factor, only: triangular_factor
   use srrfit_rank, only: resolved_factor, resolve
   use srrfit_robust, only: n_moments
   use srrfit_sweep, only: sweep
   implicit none
   private
   public :: local_model

   type :: local_model
      real(dp), allocatable :: values(:), lower(:), upper(:)
      real(dp) :: loss = 0, misfit = 0, model_norm = 0
      real(dp) :: moments(n_moments) = 0
      real(dp), allocatable :: sample(:)
      real(dp) :: noise = 0  !< the norm of the rounding errors in the weighted residuals
      real(dp) :: value_noise = eps, derivative_noise = 0  !< relative errors of the rows
      logical :: is_precise = .true.  !< false for forward differences
      type(triangular_factor) :: factor
      real(dp), allocatable :: norms(:)  !< of its columns
      real(dp), allocatable :: slopes(:)  !< downhill gradient of loss^2/2, over norms
      integer, allocatable :: movable(:)  !< parameters that are not pressed against a bound
      type(resolved_factor) :: resolved  !< of the movable parameters
      real(dp), allocatable :: newton(:)  !< the Gauss-Newton step
      real(dp) :: gain = 0  !< the norm of the change that it makes in the weighted model
      real(dp) :: stride = 0  !< its largest part, in units of sqrt(V(j, j))
   contains
      procedure :: linearise, marquardt_step, gradient_step, reach, predicted_fall, is_regular, &
         few_of, release_redundant
   end type local_model

contains

   !> Takes the factor out of the sweep.
   subroutine linearise(self, pass, values, lower, upper)
      class(local_model), intent(inout) :: self
      type(sweep), intent(inout) :: pass
      real(dp), intent(in) :: values(:), lower(:), upper(:)
      type(triangular_factor) :: unpinned
      real(dp) :: slopes(size(values))
      integer :: m

      m = size(values)
      self%values = values
      self%lower = lower
      self%upper = upper
      self%is_precise = pass%is_precise
      self%value_noise = pass%value_noise
      self%derivative_noise = pass%derivative_noise
      self%loss = pass%loss
      self%misfit = pass%misfit
      self%model_norm = pass%model_norm
      self%moments = pass%moments
      call move_alloc(pass%sample, self%sample)
      call pass%factor%move_to(self%factor)
      self%norms = self%factor%column_norms()
      self%noise = norm([pass%value_noise*pass%model_norm, eps*self%norms*values])
      slopes = self%factor%transposed_times(self%factor%right_side(), self%norms)
      self%slopes = slopes
      self%movable = indices_of(.not. (values <= lower .and. slopes < 0 .or. &
                                       values >= upper .and. slopes > 0))
      if (size(self%movable) == m) then
         call resolve(self%factor, pass%derivative_noise, self%resolved)
      else
         unpinned = self%factor
         call unpinned%keep(self%movable)
         call resolve(unpinned, pass%derivative_noise, self%resolved)
      end if
      associate (solved => self%movable(self%resolved%kept))
         self%newton = bounded_step(self, self%resolved%factor, solved)
         self%stride = max(0.0_dp, maxval(abs(self%newton(solved))/self%resolved%spreads))
      end associate
      self%gain = norm(self%factor%times(self%newton))
   end subroutine linearise

   !> Whether the rows determine every movable parameter.
   pure logical function is_regular(self)
      class(local_model), intent(in) :: self
      is_regular = size(self%resolved%kept) == size(self%movable)
   end function is_regular

   !> A parameter at a bound is not held by it if the others can undo its every move: it has only
   !> drifted there, along a ridge of equal fits. Count such parameters as movable, so that the rank
   !> shows the ridge. This is for the statistics, and leaves the step as it was.
   subroutine release_redundant(self)
      class(local_model), intent(inout) :: self
      real(dp), parameter :: flat = 1e-6_dp  ! of the loss: far above the rounding errors of a slope
      logical, dimension(size(self%values)) :: free, loose
      type(resolved_factor) :: wider

      if (size(self%movable) == size(self%values)) return
      free = .false.
      free(self%movable) = .true.
      ! A column that the others reproduce has no more slope than they have together.
      loose = .not. free .and. self%lower < self%upper .and. &
              abs(self%slopes) <= 2*norm(self%resolved%factor%right_side()) + self%noise + &
              max(flat, self%derivative_noise)*self%loss
      if (.not. any(loose)) return
      call resolve_among(free .or. loose)
      loose = loose .and. unpack(wider%undetermined(), free .or. loose, .false.)
      if (.not. any(loose)) return
      call resolve_among(free .or. loose)
      self%movable = indices_of(free .or. loose)
      self%resolved = wider
   contains
      subroutine resolve_among(chosen)
         logical, intent(in) :: chosen(:)
         type(triangular_factor) :: factor

         factor = self%factor
         call factor%keep(indices_of(chosen))
         call resolve(factor, self%derivative_noise, wider)
      end subroutine resolve_among
   end subroutine release_redundant

   !> The chosen parameters, for a search that costs sweeps for each: of those local to groups,
   !> only the first few.
   pure function few_of(self, chosen) result(axes)
      class(local_model), intent(in) :: self
      logical, intent(in) :: chosen(:)
      integer, allocatable :: axes(:), locals(:)
      integer, parameter :: most_local = 8

      axes = indices_of(chosen)
      if (.not. self%factor%is_grouped()) return
      locals = pack(axes, self%factor%grouped%group(axes) /= 0)
      axes = [pack(axes, self%factor%grouped%group(axes) == 0), &
         locals(:min(most_local, size(locals)))]
   end function few_of

   !> Solve a factor in these parameters, within the bounds. Where the way leaves them, go as far
   !> as the first and hold that parameter there; release it if it then pulls away.
   function bounded_step(self, factor, parameters) result(step)
      type(local_model), intent(in) :: self
      type(triangular_factor), intent(in) :: factor
      integer, intent(in) :: parameters(:)
      real(dp) :: step(size(self%values))
      real(dp), dimension(size(parameters)) :: low, high, x, aim, allowed, pull
      logical :: held(size(parameters))
      type(triangular_factor) :: remaining
      integer :: m, k, releases

      m = size(parameters)
      low = self%lower(parameters) - self%values(parameters)
      high = self%upper(parameters) - self%values(parameters)
      x = 0
      aim = factor%step()
      held = .false.
      if (factor%is_grouped()) then
         step = 0
         step(parameters) = bounded_at_once(factor, aim, low, high, self%noise)
         return
      end if
      do releases = 0, 2*m
         do
            allowed = max(low, min(high, aim))
            if (.not. any(abs(allowed - aim) > 0)) exit
            if (.not. allocated(remaining%r)) remaining = factor
            k = max(1, minloc((allowed - x)/(aim - x), dim=1, mask=abs(allowed - aim) > 0))
            x = x + (allowed(k) - x(k))/(aim(k) - x(k))*(aim - x)
            x(k) = allowed(k)
            call remaining%hold(count(.not. held(:k)), x(k))
            held(k) = .true.
            aim = unpack(remaining%step(), .not. held, x)
         end do
         x = aim
         if (.not. any(held)) exit
         pull = inward_pull(factor, x, low)
         k = maxloc(pull, dim=1, mask=held)
         if (.not. pull(k) > self%noise) exit
         held(k) = .false.
         call solve_holding(factor, held, x, remaining, aim)
      end do
      step = 0
      step(parameters) = x
   end function bounded_step

   !> The same for many groups: every parameter that leaves its bounds is held, and every one that
   !> pulls away is released, at once. That can go round in a circle, so the best step is kept.
   function bounded_at_once(factor, unbounded, low, high, noise) result(best)
      type(triangular_factor), intent(in) :: factor
      real(dp), intent(in) :: unbounded(:), low(:), high(:), noise
      real(dp), dimension(size(unbounded)) :: best, x, aim
      integer, parameter :: most_rounds = 30  ! a few are usual
      logical, dimension(size(unbounded)) :: held, outside, released
      type(triangular_factor) :: remaining
      real(dp) :: left, least
      integer :: round

      aim = unbounded
      held = .false.
      best = 0
      least = norm(factor%right_side())
      do round = 1, most_rounds
         x = max(low, min(high, aim))
         outside = abs(x - aim) > 0
         released = .false.
         if (any(held) .and. .not. any(outside)) released = held &
            .and. inward_pull(factor, x, low) > noise
         if (.not. any(outside .or. released)) then
            best = x
            return
         end if
         left = norm(factor%right_side() - factor%times(x))
         if (left < least) best = x
         least = min(least, left)
         held = (held .or. outside) .and. .not. released
         call solve_holding(factor, held, x, remaining, aim)
      end do
   end function bounded_at_once

   !> How hard each parameter pulls away from the bound that it is at, after the step x.
   pure function inward_pull(factor, x, low) result(pull)
      type(triangular_factor), intent(in) :: factor
      real(dp), intent(in) :: x(:), low(:)
      real(dp) :: pull(size(x))

      pull = factor%transposed_times(factor%right_side() - factor%times(x), factor%column_norms())
      pull = merge(pull, -pull, x <= low)
   end function inward_pull

   !> The best step with some parameters held at x, and the factor of the others.
   subroutine solve_holding(factor, held, x, remaining, aim)
      type(triangular_factor), intent(in) :: factor
      logical, intent(in) :: held(:)
      real(dp), intent(in) :: x(:)
      type(triangular_factor), intent(inout) :: remaining
      real(dp), intent(out) :: aim(:)

      remaining = factor
      call remaining%shift(merge(x, 0.0_dp, held))
      call remaining%keep(indices_of(.not. held))
      aim = unpack(remaining%step(), .not. held, x)
   end subroutine solve_holding

   !> The damped step whose length, in units of 1/scales, is within a tenth of radius.
   !> damping comes in as a guess.
   subroutine marquardt_step(self, scales, radius, damping, step)
      class(local_model), intent(in) :: self
      real(dp), intent(in) :: scales(:), radius
      real(dp), intent(inout) :: damping
      real(dp), intent(out) :: step(:)
      real(dp) :: scaled(size(self%movable))
      ! More's (1978) safeguards; and a damping that the columns' rounding errors exceed.
      real(dp), parameter :: least_guess = 1e-3_dp, radius_tolerance = 0.1_dp, no_damping = 1e-28_dp
      integer, parameter :: most_iterations = 20  ! two or three are usual
      real(dp) :: low, high, length
      type(triangular_factor) :: plain, damped
      integer :: iteration

      if (allocated(self%factor%r)) plain%r = self%factor%r
      if (self%factor%is_grouped()) plain%grouped = self%factor%grouped
      call plain%keep(self%movable)
      associate (d => scales(self%movable))
         low = 0
         high = norm(self%slopes(self%movable)*(self%norms(self%movable)/d))/radius
         do iteration = 1, most_iterations
            if (.not. (damping > low .and. damping <= high)) then
               damping = max(least_guess*high, sqrt(low)*sqrt(high), tiny(1.0_dp))
            end if
            damped = plain
            call damped%damp(sqrt(damping)*d)
            scaled = d*damped%step()
            length = norm(scaled)
            if (abs(length - radius) <= radius_tolerance*radius .or. length == 0) exit
            if (length < radius .and. damping < no_damping) exit
            if (length > radius) low = damping
            if (length < radius) high = damping
            scaled = d*(scaled/length)
            call damped%solve_transposed(scaled)
            damping = damping + (length/radius - 1)/norm(scaled)**2
         end do
      end associate
      step = bounded_step(self, damped, self%movable)
   end subroutine marquardt_step

   !> Down the scaled gradient. Stopping short of the line's minimum breaks the zigzag.
   pure function gradient_step(self) result(step)
      class(local_model), intent(in) :: self
      real(dp) :: step(size(self%values))
      real(dp), parameter :: short_of_minimum = 0.9_dp

      step = 0
      step(self%movable) = self%slopes(self%movable)/max(self%norms(self%movable), tiny(1.0_dp))
      step = short_of_minimum*step* &
             (norm(self%slopes(self%movable))/norm(self%factor%times(step)))**2
   end function gradient_step

   !> Where a step leads, with a parameter that is sent to a bound landing exactly on it.
   pure function reach(self, step) result(point)
      class(local_model), intent(in) :: self
      real(dp), intent(in) :: step(:)
      real(dp) :: point(size(step))

      point = self%values + step
      where (step <= self%lower - self%values .or. point < self%lower) point = self%lower
      where (step >= self%upper - self%values .or. point > self%upper) point = self%upper
   end function reach

   !> The fraction of loss^2 that a step would remove if the model were linear.
   pure real(dp) function predicted_fall(self, step)
      class(local_model), intent(in) :: self
      real(dp), intent(in) :: step(:)
      real(dp) :: change(size(step))

      change = self%factor%times(step)/self%loss
      predicted_fall = sum(change*(2*self%factor%right_side()/self%loss - change))
   end function predicted_fall

end module srrfit_steps
