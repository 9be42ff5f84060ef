!> The numerical noise of a function, such as an integrator's, over the distances that matter to a
!> fit. Such a function is often smooth over a short difference, and yet has the wrong slope there.
!> So it is evaluated at equal steps along a line of a few standard errors. The higher differences
!> of a smooth function die away, and those of noise level off (More and Wild's ECnoise).
module srrfit_noise_gauge
   use srrfit_base, only: dp, is_finite, norm
   use srrfit_convergence, only: scatter
   use srrfit_factor, only: triangular_factor
   use srrfit_steps, only: local_model
   implicit none
   private
   public :: noise_gauge, axes_above_noise

   integer, parameter :: half = 6  !< points on each side, and the highest order of difference
   !> The points in their order. The first few are enough to clear most smooth functions.
   integer, parameter :: places(2*half) = [1, -1, 2, -2, 3, -3, 4, -4, 5, -5, 6, -6]
   integer, parameter :: first_few = 3
   real(dp), parameter :: line_spacing = 0.4_dp  !< in standard errors
   real(dp), parameter :: line_share = 0.02_dp  !< of a value: the most that one step moves it
   real(dp), parameter :: harmless = 5e-4_dp  !< of the scatter: noise that short differences bear
   real(dp), parameter :: loudest = 0.02_dp  !< of the model: more than that is its own shape
   !> Of the model: residuals this small are those of exact data, if only in single precision.
   real(dp), parameter :: exact = 3e-7_dp
   real(dp), parameter :: level_off = 0.4_dp  !< the least that two more orders leave of noise
   real(dp), parameter :: quieter_side = 0.02_dp  !< the least share of the noise in each half
   real(dp), parameter :: rough_rows = 0.5_dp  !< the least share of the moving rows that show it
   real(dp), parameter :: rounding = 1e-9_dp  !< of a row's change: too little to count as noise
   real(dp), parameter :: clearance = 8  !< times the noise: the least change for a difference
   real(dp), parameter :: wide_share = 0.15_dp  !< of a value: the most that a difference moves it
   !> A value near zero says nothing of its scale, so it may move this many times further.
   real(dp), parameter :: leeway = 4

   !> Sweep for a sample of the residuals at trial and call tell, until finished.
   type :: noise_gauge
      logical :: finished = .true.
      real(dp), allocatable :: trial(:)
      real(dp) :: level = 0  !< the norm of the noise in the weighted model; 0 if it is harmless
      real(dp), allocatable, private :: step(:), table(:, :)
      real(dp), private :: unit = 1, size = 0
      integer, private :: taken = 0
   contains
      procedure :: begin, tell
   end type noise_gauge

contains

   !> Measure the noise about here, which tell must be given again as it is.
   subroutine begin(self, here, start)
      class(noise_gauge), intent(out) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:)
      type(triangular_factor) :: damped
      real(dp) :: limits(size(start)), change

      if (.not. allocated(here%sample) .or. size(start) == 0) return
      self%size = max(here%model_norm, norm(here%norms*here%values))
      if (here%misfit <= exact*self%size .or. all(here%sample == 0)) return
      change = line_spacing*scatter(here)
      limits = min(longest_moves(here, start, change, line_share), room_at(here)/half)
      damped = held_within(here, limits, change)
      self%step = damped%step(spread(change/sqrt(real(size(start), dp)), 1, size(start)))
      if (.not. all(is_finite(self%step))) return
      self%unit = here%misfit/norm(here%sample)
      allocate (self%table(size(here%sample), -half:half), source=0.0_dp)
      self%finished = .false.
      self%trial = here%reach(places(1)*self%step)
   end subroutine begin

   !> Take the sample at the trial point.
   subroutine tell(self, here, sample)
      class(noise_gauge), intent(inout) :: self
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: sample(:)

      self%taken = self%taken + 1
      self%finished = .true.
      if (.not. all(is_finite(sample))) return
      self%table(:, places(self%taken)) = (sample - here%sample)*(self%unit/scatter(here))
      if (self%taken == first_few) then
         if (norm(noise_by_row(self%table(:, -1:2), first_few)) < harmless) return
      end if
      self%finished = self%taken == size(places)
      if (self%finished) then
         self%level = noise_in(self%table)*scatter(here)
         if (self%level > loudest*self%size) self%level = 0
      else
         self%trial = here%reach(places(self%taken + 1)*self%step)
      end if
   end subroutine tell

   !> The differences of a kink or a jump level off too. But it lies on one side of the middle, or
   !> shows in only a few rows.
   pure real(dp) function noise_in(table) result(level)
      real(dp), intent(in) :: table(:, :)
      real(dp), dimension(size(table, 1)) :: first, lower, highest

      first = noise_by_row(table, 1)
      lower = noise_by_row(table, half - 2)
      highest = noise_by_row(table, half)
      level = norm(highest)
      if (level < harmless .or. level < level_off*norm(lower)) level = 0
      if (min(norm(noise_by_row(table(:, :half + 1), half)), &
              norm(noise_by_row(table(:, half + 1:), half))) < quieter_side*level) level = 0
      if (count(highest > max(level_off*lower, rounding*first)) < &
          rough_rows*count(first > 0)) level = 0
   end function noise_in

   !> The standard deviation of the independent errors that would give each row its differences.
   pure function noise_by_row(table, order) result(levels)
      real(dp), intent(in) :: table(:, :)
      integer, intent(in) :: order
      real(dp) :: levels(size(table, 1)), differences(size(table, 1), size(table, 2)), growth
      integer :: k, n

      differences = table
      growth = 1
      n = size(table, 2)
      do k = 1, order
         n = n - 1
         differences(:, :n) = differences(:, 2:n + 1) - differences(:, :n)
         growth = growth*(4*k - 2)/k  ! the binomial coefficient of 2k over k
      end do
      levels = sqrt(sum(differences(:, :n)**2, dim=2)/(n*growth))
   end function noise_by_row

   !> Steps for differences that stand above this noise, as the columns of an upper triangle. They
   !> change the model in orthogonal ways and by the same amount, so the combinations of parameters
   !> that the data determine least are measured as well as the others.
   function axes_above_noise(here, start, level) result(axes)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:), level
      real(dp) :: axes(size(start), size(start)), limits(size(start)), change
      logical :: cramped(size(start))
      type(triangular_factor) :: damped
      integer :: j

      ! The cube root balances the noise against curvature over a few standard errors.
      change = max(clearance*level, 2*scatter(here)*(level/scatter(here))**(1.0_dp/3))
      limits = longest_moves(here, start, change, wide_share)
      ! A parameter next to a bound cannot go both ways, so it moves only in a step of its own.
      cramped = leeway*room_at(here) < limits .and. leeway*room_at(here)*here%norms < change
      damped = held_within(here, merge(0.0_dp, min(limits, room_at(here)), cramped), change)
      axes = 0
      do j = 1, size(start)
         if (cramped(j)) then
            axes(j, j) = change/max(here%norms(j), change/limits(j))
         else
            axes(j, j) = change
            axes(:, j) = merge(0.0_dp, damped%step(axes(:, j)), cramped)
         end if
      end do
   end function axes_above_noise

   !> How far each parameter may go in a step that is to change the model by this much.
   pure function longest_moves(here, start, change, share) result(limits)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: start(:), change, share
      real(dp) :: limits(size(start)), alone(size(start))

      alone = share*max(abs(here%values), 1.0_dp)
      where (here%norms > 0) alone = change/here%norms
      where (start /= 0) alone = min(alone, leeway*share*max(abs(here%values), abs(start)))
      limits = max(share*abs(here%values), alone)
   end function longest_moves

   pure function room_at(here) result(room)
      type(local_model), intent(in) :: here
      real(dp) :: room(size(here%values))
      room = min(here%upper - here%values, here%values - here%lower)
   end function room_at

   !> The factor, so damped that a step for this change keeps each parameter within its limit.
   function held_within(here, limits, change) result(damped)
      type(local_model), intent(in) :: here
      real(dp), intent(in) :: limits(:), change
      type(triangular_factor) :: damped
      real(dp), parameter :: rigid = 1e8_dp  ! times a column: damping that holds its parameter
      real(dp) :: strengths(size(limits))

      strengths = rigid*merge(here%norms, 1.0_dp, here%norms > 0)
      where (limits > 0) strengths = change/limits
      damped = here%factor
      call damped%damp(strengths)
   end function held_within

end module srrfit_noise_gauge
