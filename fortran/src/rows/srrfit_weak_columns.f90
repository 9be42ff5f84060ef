!> Differences along the directions in which the columns nearly cancel. Taken a parameter at a time,
!> what is left in such a direction is the errors of the columns: a sound fit then looks singular,
!> as with x far from zero, and a singular one can look sound.
module srrfit_weak_columns
   use srrfit_base, only: dp, is_finite, norm
   use srrfit_differences, only: differencer
   use srrfit_factor, only: triangular_factor
   use srrfit_triangle, only: back_substitute
   implicit none
   private
   public :: column_mender

   !> What a column adds to the earlier ones should be known to this relative error.
   real(dp), parameter :: wanted_error = 1e-3_dp
   !> And with an error above this, it cannot be told from nothing.
   real(dp), parameter :: hopeless_error = 0.2_dp
   !> Limits on the effort. A round gains about three digits, and a step a factor of 16.
   integer, parameter :: most_rounds = 6, most_steps = 8, most_dependent = 8
   real(dp), parameter :: step_ratio = 4
   real(dp), parameter :: gain_of_a_round = 3  !< the least that earns another
   real(dp), parameter :: error_margin = 4  !< over the columns' errors, for judging the rank
   real(dp), parameter :: clearance = 0.1_dp  !< of a weak column, for the rank to keep it
   real(dp), parameter :: step_margin = 100  !< over the step that rounding errors call for

   !> Give examine the factor of the Jacobian. Until finished, evaluate at the differencer's probe
   !> and call tell; when wants_factor, the Jacobian has changed and must be examined again.
   type :: column_mender
      logical :: finished = .true., wants_factor = .false.
      real(dp) :: error = 0  !< relative, of the columns as they now are
      logical, allocatable, private :: dependent(:)
      real(dp), allocatable, private :: direction(:), ahead(:), slope(:), best(:)
      real(dp), private :: step = 0, doubt = 0, last_doubt = 0, best_doubt = 0, remainder = 0
      integer, private :: column = 0, rounds = 0, steps = 0
   contains
      procedure :: begin, examine, tell
   end type column_mender

contains

   !> Prepare for a new Jacobian.
   subroutine begin(self, differences)
      class(column_mender), intent(inout) :: self
      type(differencer), intent(in) :: differences

      self%dependent = spread(.false., 1, size(differences%jacobian, 2))
      self%column = 1
      self%rounds = 0
      self%error = error_margin*differences%error
   end subroutine begin

   !> Go on to the next column that the earlier ones all but reproduce.
   subroutine examine(self, differences, factor)
      class(column_mender), intent(inout) :: self
      type(differencer), intent(inout) :: differences
      type(triangular_factor), intent(in) :: factor
      type(triangular_factor) :: rest
      real(dp) :: norms(factor%n_columns()), combination(size(norms)), length, remainder
      integer :: j, k

      self%wants_factor = .false.
      self%finished = .true.
      norms = factor%column_norms()
      rest = factor
      k = 0
      do j = 1, size(norms)
         k = k + 1
         if (norms(j) == 0) self%dependent(j) = .true.
         if (j == self%column .and. .not. self%dependent(j)) then
            combination(:k) = [-rest%r(:k - 1, k), 1.0_dp]
            call back_substitute(rest%r, combination(:k - 1))
            combination(k + 1:) = 0
            self%direction = unpack(combination, .not. self%dependent, 0.0_dp)
            length = norm(self%direction*norms)
            remainder = abs(rest%r(k, k))
            if (self%rounds == 0) self%doubt = maxval(differences%errors_if_terms_cancel(:j))*length
            if (self%doubt > wanted_error*remainder .and. is_finite(length)) then
               if (self%rounds == 0 .or. &
                   self%rounds < most_rounds .and. &
                      self%doubt < self%last_doubt/gain_of_a_round) then
                  self%last_doubt = self%doubt
                  self%remainder = max(remainder, epsilon(length)*length)
                  if (begins_round(self, differences)) return
               end if
               self%dependent(j) = self%rounds > 0 .and. self%doubt > hopeless_error*remainder
            end if
            if (self%dependent(j)) then
               self%error = max(self%error, error_margin*differences%error, 2*remainder/length)
               if (count(self%dependent .and. norms > 0) == most_dependent) return
            else if (self%rounds > 0 .and. .not. any(self%dependent .and. norms > 0)) then
               self%error = min(self%error, clearance*remainder/length)
            end if
         end if
         if (j == self%column) then
            self%column = j + 1
            self%rounds = 0
         end if
         if (.not. self%dependent(j)) cycle
         call rest%hold(k, 0.0_dp)
         k = k - 1
      end do
   end subroutine examine

   !> Begin with a step so long that rounding errors do not count, if the bounds leave room.
   logical function begins_round(self, differences)
      type(column_mender), intent(inout) :: self
      type(differencer), intent(inout) :: differences

      self%step = min(differences%room_along(self%direction), &
                      step_margin*differences%rounding_error/(wanted_error*self%remainder))
      begins_round = self%step > 0 .and. is_finite(self%step)
      if (.not. begins_round) return
      self%finished = .false.
      self%steps = 0
      self%best_doubt = huge(1.0_dp)
      if (allocated(self%ahead)) deallocate (self%ahead)
      call differences%probe_along(self%step*self%direction)
   end function begins_round

   !> Take the model's values at the probe. Steps shrink until two of them agree.
   subroutine tell(self, differences, values)
      class(column_mender), intent(inout) :: self
      type(differencer), intent(inout) :: differences
      real(dp), intent(in) :: values(:)
      real(dp) :: doubt, inherited

      if (.not. allocated(self%ahead)) then
         self%ahead = values
         call differences%probe_along(-self%step*self%direction)
         return
      end if
      self%ahead = (self%ahead - values)/(2*self%step)
      self%steps = self%steps + 1
      if (self%steps > 1) then
         doubt = differences%size_of(self%ahead - self%slope)
         ! Two steps that both change nothing agree, but only as far as rounding lets them show.
         doubt = max(doubt, epsilon(doubt)*differences%size_of(values)/(step_ratio*self%step))
         if (doubt < self%best_doubt) then
            self%best_doubt = doubt
            self%best = self%slope
         end if
      end if
      call move_alloc(self%ahead, self%slope)
      if (self%steps < most_steps .and. self%best_doubt > wanted_error*self%remainder) then
         self%step = self%step/step_ratio
         call differences%probe_along(self%step*self%direction)
         return
      end if
      self%wants_factor = .true.
      self%rounds = self%rounds + 1
      if (.not. self%best_doubt < self%doubt) return
      associate (j => self%column, jacobian => differences%jacobian, &
                 errors => differences%errors_if_terms_cancel)
         inherited = max(differences%error, maxval(errors(:j - 1)))
         self%doubt = self%best_doubt + inherited*differences%size_of(self%best)
         jacobian(:, j) = self%best - matmul(jacobian(:, :j - 1), self%direction(:j - 1))
         errors(j) = min(errors(j), inherited + self%doubt/max(tiny(doubt), &
            differences%size_of(jacobian(:, j))))
      end associate
   end subroutine tell

end module srrfit_weak_columns
