!> Derivatives by differences, by reverse communication: evaluate the model at probe and call tell,
!> until finished. Steps come from the change in the model (Practical Guide, section G), not from
!> the size of the parameter, and central differences check them against the curvature.
module srrfit_differences
   use srrfit_base, only: dp, eps, least_safe_norm, greatest_safe_norm, is_finite, nan, norm
   implicit none
   private
   public :: differencer

   !> For a column: enough to cross any range by the growths.
   integer, parameter :: most_attempts = 14
   !> How far to look for a parameter's effect, in its own size: at first, and in the end.
   real(dp), parameter :: first_range = 10, last_range = 4e3_dp
   !> Beyond this part of its size, a parameter may be where the model cannot be evaluated.
   real(dp), parameter :: safe_range = 1e-2_dp
   !> A jump smaller than this part of the model is noise, as of single precision.
   real(dp), parameter :: largest_noise = 1e-4_dp
   !> A step that shows nothing grows by the first; one that the model followed, by the second at
   !> most.
   real(dp), parameter :: blind_growth = 1e4_dp, proven_growth = 1e3_dp
   !> In rounding errors: a change too slight to judge, and the shortest steps that are any use.
   real(dp), parameter :: slight = 1e-9_dp/eps, shortest = 4, short = 100
   real(dp), parameter :: noisy = 1e-12_dp  !< relative: forward differences keep under 6 digits
   !> The longest and shortest spans assumed, in the change that moves the model by its size; the
   !> first is also how far terms may exceed the model before their rounding errors count.
   real(dp), parameter :: longest_span = 1000, shortest_span = 1e-3_dp
   !> A step is redone if the best one is this many times longer, and it costs this relative error;
   !> or if the best is this many times shorter. Each pair is for central and forward differences.
   real(dp), parameter :: much_longer = 30, too_coarse(2) = [1e-9_dp, 1e-6_dp]
   real(dp), parameter :: much_shorter(2) = [4, 100]
   !> Bends, as the quadratic part of a change over the linear: one that matters, one that may be a
   !> kink, one that is a jump, and the part of one that remains if a shorter step has not helped.
   real(dp), parameter :: notable_bend = 1e-4_dp, kink_bend = 1e-3_dp, jump_bend = 0.2_dp, &
                          unstraightened = 0.7_dp
   real(dp), parameter :: retreat = 1e-2_dp  !< of a step at which the model was not finite
   real(dp), parameter :: worth_a_try = 10  !< between the steps found too large and too small
   real(dp), parameter :: worst_column = 10  !< times the error that the noise explains

   type :: differencer
      logical :: finished = .true.
      real(dp), allocatable :: probe(:)
      real(dp), allocatable :: base(:), jacobian(:, :)  !< unweighted, at the point
      real(dp), allocatable :: weights(:)  !< set before the first use
      real(dp) :: noise = eps  !< relative error of the model's values, as far as it has shown
      real(dp) :: error = 0  !< relative error of the columns
      real(dp), allocatable :: errors_if_terms_cancel(:)  !< of each, were every term rounded
      real(dp) :: rounding_error = 0  !< the weighted norm of that rounding
      logical :: central = .false.

      real(dp), allocatable, private :: first_point(:), changes(:), terms(:)
      real(dp), private :: largest_size = 0, last_change = 0, last_step = 0, proven = 0
      logical, private :: beside = .false., was_flat = .false.
      real(dp), allocatable, private :: point(:), lower(:), upper(:), near(:), work(:)
      integer, allocatable, private :: columns(:)
      !> For each parameter: the change that moves the model by its own size, and the change over
      !> which the derivative holds. Zero where they are not known.
      real(dp), allocatable, private :: reach(:), span(:)
      real(dp), private :: size = 0, step = 0, offsets(2) = 0
      real(dp), private :: too_small = 0, too_large = 0, last_bend = 0, last_second = 0
      integer, private :: column = 0, attempts = 0
      logical, private :: at_second = .false., flipped = .false.
   contains
      procedure :: begin, stand_at, forget_noise, tell, is_far_out, size_of, room_along, probe_along
   end type differencer

contains

   !> base must hold the model's values at the point.
   subroutine begin(self, point, columns, lower, upper, central)
      class(differencer), intent(inout) :: self
      real(dp), intent(in) :: point(:), lower(:), upper(:)
      integer, intent(in) :: columns(:)
      logical, intent(in) :: central

      call self%stand_at(point, columns, lower, upper)
      self%central = central .or. self%noise > noisy
      if (.not. allocated(self%reach)) then
         allocate (self%reach(size(point)), self%span(size(point)), self%terms(size(point)), &
                   source=0.0_dp)
         self%first_point = point
      end if
      if (allocated(self%jacobian)) then
         if (size(self%jacobian, 2) /= size(columns)) deallocate (self%jacobian)
      end if
      if (.not. allocated(self%jacobian)) allocate (self%jacobian(size(self%base), size(columns)))
      self%work = self%base
      self%size = weighted_norm(self)
      ! A model that is itself a residual goes to zero, but its rounding errors do not.
      self%largest_size = max(self%largest_size, self%size)
      self%size = max(self%size, min(self%largest_size, norm(self%terms)/longest_span))
      self%changes = spread(huge(1.0_dp), 1, size(columns))
      self%error = 0
      self%column = 0
      call next_column(self)
   end subroutine begin

   !> Name the point from which probes set out.
   subroutine stand_at(self, point, columns, lower, upper)
      class(differencer), intent(inout) :: self
      real(dp), intent(in) :: point(:), lower(:), upper(:)
      integer, intent(in) :: columns(:)

      self%point = point
      self%probe = point
      self%columns = columns
      self%lower = lower
      self%upper = upper
   end subroutine stand_at

   !> Noise that showed far from here need not be here. If it is, it will show again.
   subroutine forget_noise(self)
      class(differencer), intent(inout) :: self

      self%noise = eps
      if (allocated(self%span)) self%span = 0
   end subroutine forget_noise

   subroutine next_column(self)
      type(differencer), intent(inout) :: self

      self%probe = self%point
      self%column = self%column + 1
      self%finished = self%column > size(self%columns)
      if (self%finished) then
         self%rounding_error = max(self%noise*self%size, eps*norm(self%terms))
         self%errors_if_terms_cancel = max(self%error, self%rounding_error/self%changes)
         return
      end if
      self%terms(self%columns(self%column)) = 0
      self%proven = 0
      self%last_change = 0
      self%beside = .false.
      self%was_flat = .false.
      self%attempts = 0
      self%too_small = 0
      self%too_large = huge(1.0_dp)
      self%last_bend = 0
      self%flipped = .false.
      call probe_with(self, best_step(self))
   end subroutine next_column

   !> The step at which rounding errors and curvature spoil the derivative equally.
   real(dp) function best_step(self) result(step)
      type(differencer), intent(in) :: self
      real(dp) :: reach, span, magnitude
      integer :: j

      j = self%columns(self%column)
      magnitude = abs(self%point(j))
      reach = self%reach(j)
      if (reach == 0) reach = merge(magnitude, 1.0_dp, magnitude > 0)
      span = self%span(j)
      if (span == 0) span = min(reach, max(magnitude, shortest_span*reach))
      if (self%central) then
         step = span*(self%noise*reach/span)**(1.0_dp/3)
      else
         step = span*sqrt(self%noise*reach/span)
      end if
      step = max(step, shortest*eps*magnitude)
   end function best_step

   !> The size of a parameter, now or at the start; 1 if it has none.
   elemental real(dp) function own_size(self, j)
      type(differencer), intent(in) :: self
      integer, intent(in) :: j

      own_size = max(abs(self%point(j)), abs(self%first_point(j)))
      if (own_size == 0) own_size = 1
   end function own_size

   !> The longest step for which there is a reason: the parameter's size, the size that an offset
   !> needs in order to show at all, or a model that has followed shorter steps in proportion.
   real(dp) function longest_step(self, j)
      type(differencer), intent(in) :: self
      integer, intent(in) :: j

      longest_step = max(merge(last_range, first_range, self%central)*own_size(self, j), &
                         proven_growth*self%proven)
      if (self%attempts == 0) return
      longest_step = max(longest_step, proven_growth*eps*maxval(abs(self%base), self%weights /= 0))
   end function longest_step

   !> Whether the probe is a search, far from the point, whose failure means nothing.
   logical function is_far_out(self)
      class(differencer), intent(in) :: self
      is_far_out = any(abs(self%probe(self%columns) - self%point(self%columns)) > &
                       safe_range*own_size(self, self%columns))
   end function is_far_out

   !> How far the probe may go, both ways, in this direction among the columns.
   real(dp) function room_along(self, direction) result(room)
      class(differencer), intent(in) :: self
      real(dp), intent(in) :: direction(:)

      associate (j => self%columns)
         room = minval(min(self%upper(j) - self%point(j), self%point(j) - self%lower(j), &
                           last_range*own_size(self, j))/max(abs(direction), tiny(room)), &
                       direction /= 0)
      end associate
   end function room_along

   !> Put the probe this far from the point.
   subroutine probe_along(self, step)
      class(differencer), intent(inout) :: self
      real(dp), intent(in) :: step(:)

      self%probe(self%columns) = self%point(self%columns) + step
      self%probe = max(self%lower, min(self%upper, self%probe))
   end subroutine probe_along

   !> Probe on both sides where the bounds allow, otherwise twice on the roomier one.
   subroutine probe_with(self, step)
      type(differencer), intent(inout) :: self
      real(dp), intent(in) :: step
      real(dp) :: above, below
      integer :: j

      j = self%columns(self%column)
      above = self%upper(j) - self%point(j)
      below = self%point(j) - self%lower(j)
      self%step = min(step, max(above, below)/2, longest_step(self, j))
      if (self%was_flat .and. 2*self%step > abs(self%point(j))) then  ! do not search across zero
         if (self%point(j) > 0 .and. above >= 2*self%step) below = 0
         if (self%point(j) < 0 .and. below >= 2*self%step) above = 0
      end if
      if (min(above, below) >= self%step .and. .not. (self%flipped .or. self%beside)) then
         self%offsets = [self%step, -self%step]
      else
         self%offsets = merge(1, -1, above >= below)*[self%step, 2*self%step]
      end if
      self%offsets = max(self%lower(j), min(self%upper(j), self%point(j) + self%offsets))
      self%probe(j) = self%offsets(1)
      self%at_second = .false.
      self%attempts = self%attempts + 1
   end subroutine probe_with

   !> Take the model's values at the probe.
   subroutine tell(self, values)
      class(differencer), intent(inout) :: self
      real(dp), intent(in), contiguous :: values(:)
      real(dp) :: h1, h2, change, second
      integer :: j

      j = self%columns(self%column)
      h1 = self%offsets(1) - self%point(j)
      h2 = self%offsets(2) - self%point(j)
      if (self%central .and. .not. self%at_second) then
         self%near = values - self%base
         self%at_second = .true.
         self%probe(j) = self%offsets(2)
         return
      end if
      second = 0
      if (self%beside) then
         self%work = (values - self%base - self%near)*(h1/(h2 - h1))
      else if (self%central) then  ! the parabola through three points
         self%work = ((values - self%base)*(h1/h2) - self%near)*(h1/(h2 - h1))
         second = weighted_norm(self)
         self%work = self%near - self%work
      else
         self%work = values - self%base
      end if
      change = weighted_norm(self)
      self%jacobian(:, self%column) = self%work/h1
      if (is_finite(change) .and. is_finite(second)) then
         self%terms(j) = change*abs(self%point(j)/h1)
         self%changes(self%column) = merge(change, huge(change), change > 0)
         call judge(self, j, change, second)
      else
         call step_back(self, j)
      end if
   end subroutine tell

   !> change and second are the linear and quadratic parts of what the step did to the model.
   subroutine judge(self, j, change, second)
      type(differencer), intent(inout) :: self
      integer, intent(in) :: j
      real(dp), intent(in) :: change, second
      real(dp) :: rounding, bend, better
      logical :: unshrunk, kinked

      if (self%beside) then
         call next_column(self)
         return
      end if
      if (abs(change*self%last_step - self%last_change*self%step) < change*self%last_step/2) then
         self%proven = self%step
      else if (self%last_change == 0 .and. change > 0 .and. change < slight*eps*self%size) then
         self%proven = self%step/short  ! too slight to judge, so a longer step must show
      end if
      unshrunk = self%step < self%last_step .and. change > self%last_change/2
      ! On a kink the bend stays as the step shrinks, but what is bent shrinks too, unlike noise.
      kinked = self%last_bend > kink_bend .and. second > self%last_bend/2*change .and. &
               second < self%last_second*sqrt(self%step/self%last_step) .and. change > 0
      if (kinked .and. self%step > short*eps*abs(self%point(j)) .and. .not. unshrunk) then
         self%span(j) = 0
         call keep_column(self, self%noise*self%size/change)
         return
      end if
      self%last_change = change
      self%last_step = self%step
      if (change == 0 .and. self%last_bend == 0) then
         self%was_flat = .true.
         self%too_small = self%step
         self%reach(j) = 0
         call retry(self, self%step*blind_growth, 0.0_dp)
         return
      end if
      bend = second/max(change, tiny(change))
      if (self%last_bend > 0 .and. (change == 0 .or. bend > unstraightened*self%last_bend) .and. &
          self%last_second < largest_noise*self%size .and. &
          self%last_second > 2*self%noise*self%size) then
         ! A shorter step did not straighten the model, so what bent it was noise.
         self%noise = self%last_second/self%size
         self%span = 0
         self%last_bend = 0
         self%too_large = huge(1.0_dp)
         call retry(self, best_step(self), 1.0_dp)
         return
      end if
      if (change == 0) then
         call next_column(self)
         return
      end if
      if (self%central .and. bend > jump_bend .and. second > largest_noise*self%size) then
         if (self%was_flat) then  ! flat here, and a jump further off
            self%jacobian(:, self%column) = 0
            call forget_scales(self, j)
            call next_column(self)
            return
         else if (self%step < short*eps*own_size(self, j) .and. (unshrunk .or. self%attempts == 1) &
                  .or. self%attempts >= most_attempts) then  ! a jump at the point itself
            call forget_scales(self, j)
            self%beside = .true.
            call probe_with(self, sqrt(eps)*own_size(self, j))
            return
         end if
      end if
      rounding = self%noise*self%size/change
      self%reach(j) = self%step*(max(self%size, change)/change)
      if (self%central) then
         ! Where the model is straight, long steps also get past the noise of terms that cancel.
         self%span(j) = min(self%reach(j)*merge(longest_span, 1.0_dp, &
                                                abs(self%point(j)) > self%reach(j)), &
                            self%step/max(bend - 2*rounding, tiny(bend)))
      end if
      if (self%size == 0) then  ! no rounding error: any short step will do
         self%reach(j) = 0
         self%span(j) = 0
         call next_column(self)
         return
      end if
      better = best_step(self)
      if (better > much_longer*self%step .and. rounding > too_coarse(merge(1, 2, &
                                                                           self%central))) then
         self%too_small = self%step
         call retry(self, better, rounding)
      else if (better < self%step/much_shorter(merge(1, 2, self%central)) .and. &
               (bend > notable_bend .or. .not. self%central)) then
         self%too_large = self%step
         self%last_bend = bend
         self%last_second = second
         call retry(self, max(better, min(shortest*eps*abs(self%point(j)), self%step/4)), bend**2)
      else
         call keep_column(self, rounding + min(bend**2, rounding))
      end if
   end subroutine judge

   subroutine forget_scales(self, j)
      type(differencer), intent(inout) :: self
      integer, intent(in) :: j

      self%reach(j) = 0
      self%span(j) = 0
      self%terms(j) = 0
      self%changes(self%column) = huge(1.0_dp)
   end subroutine forget_scales

   !> The model was not finite: try the other side, then shorter steps.
   subroutine step_back(self, j)
      type(differencer), intent(inout) :: self
      integer, intent(in) :: j
      logical :: first_failed

      first_failed = .true.
      if (self%central) then
         self%work = self%near
         first_failed = .not. is_finite(weighted_norm(self))
      end if
      if (self%too_small > 0) then  ! the search for an effect went too far
         self%too_large = self%step
         self%jacobian(:, self%column) = 0
         call retry(self, 0.0_dp, 0.0_dp)
      else if (self%attempts >= most_attempts) then
         self%jacobian(:, self%column) = nan
         call next_column(self)
      else if (self%flipped) then
         call probe_with(self, retreat*self%step)
      else
         self%flipped = .true.
         if (first_failed .eqv. self%offsets(1) > self%point(j)) then
            self%upper(j) = self%point(j)
         else
            self%lower(j) = self%point(j)
         end if
         call probe_with(self, self%step)
      end if
   end subroutine step_back

   !> Try another step, between those found too small and too large, if there is room for one.
   subroutine retry(self, step, error_if_not)
      type(differencer), intent(inout) :: self
      real(dp), intent(in) :: step, error_if_not
      real(dp) :: chosen, room
      integer :: j

      j = self%columns(self%column)
      chosen = step
      if (chosen <= self%too_small .or. chosen >= self%too_large) then
         chosen = sqrt(self%too_small)*sqrt(self%too_large)
      end if
      room = max(self%upper(j) - self%point(j), self%point(j) - self%lower(j))/2
      if (self%attempts >= most_attempts .or. self%too_large < worth_a_try*self%too_small .or. &
          chosen > self%step .and. self%step >= min(room, longest_step(self, j)) .or. &
          chosen < 2*eps*abs(self%point(j)) .or. chosen == 0) then
         call keep_column(self, error_if_not)
      else
         call probe_with(self, chosen)
      end if
   end subroutine retry

   subroutine keep_column(self, error)
      type(differencer), intent(inout) :: self
      real(dp), intent(in) :: error

      ! One poor column must not make all the others look dependent.
      self%error = max(self%error, min(error, worst_column*self%noise**merge(2.0_dp/3, 0.5_dp, &
                                                                             self%central)))
      call next_column(self)
   end subroutine keep_column

   real(dp) function weighted_norm(self)
      type(differencer), intent(in) :: self
      weighted_norm = self%size_of(self%work)
   end function weighted_norm

   !> The weighted norm of a change in the model.
   real(dp) function size_of(self, change)
      class(differencer), intent(in) :: self
      real(dp), intent(in) :: change(:)

      size_of = sqrt(sum((change*self%weights)**2))  ! the usual case, with no temporary
      if (size_of > least_safe_norm .and. size_of < greatest_safe_norm) return
      size_of = norm(merge(change*self%weights, 0.0_dp, self%weights /= 0))
   end function size_of

end module srrfit_differences
