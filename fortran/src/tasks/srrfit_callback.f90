!> A part whose model the caller evaluates. This turns the caller's values into the part's rows: by
!> shifting x if it has errors, and by differences if the caller has no derivatives.
module srrfit_callback
   use srrfit_base, only: dp, i8, is_finite
   use srrfit_differences, only: differencer
   use srrfit_families, only: family_steps
   use srrfit_matrix, only: matrix_source
   use srrfit_minimiser, only: minimiser
   use srrfit_part, only: part
   use srrfit_shifts, only: shifter
   use srrfit_source, only: member_map
   use srrfit_sweep, only: gather_factor, gather_misfit
   use srrfit_weak_columns, only: column_mender
   use srrfit_wide_differences, only: wide_differencer, wide_error
   implicit none
   private
   public :: callback

   type :: callback
      logical :: has_added_rows = .false.  !< to the sweep that is under way
      !> The model is wanted at shifts%probe, and not at the data's x.
      logical :: is_shifting = .false.
      type(shifter) :: shifts
      type(differencer), private :: differences
      type(column_mender), private :: mender
      type(wide_differencer), private :: wide
      type(family_steps), private :: families
      real(dp), allocatable, private :: evaluated_at(:)  !< the point of differences%base
      integer, private :: weighings = 0
   contains
      procedure :: next_point, take_values, begin_shifts, take_shift, add_shifted, is_far_out
   end type callback

contains

   !> Where the model's values are wanted next, unless those at hand are enough for the rows.
   subroutine next_point(self, task, data, point)
      class(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data
      real(dp), intent(out) :: point(:)

      if (self%weighings /= task%weighings) then
         self%weighings = task%weighings
         if (allocated(self%evaluated_at)) deallocate (self%evaluated_at, self%differences%weights)
      end if
      if (.not. is_probing(self) .and. allocated(self%evaluated_at)) then
         if (all(self%evaluated_at == task%point)) call use_values(self, task, data)
      end if
      if (.not. is_probing(self)) then
         point = task%point
      else if (associated(data%members)) then
         point = self%families%probe_from(task%point, self%differences, task%constraints%lower, &
                                          task%constraints%upper)
      else
         point = self%differences%probe
         call task%constraints%apply_ties(point, task%free)
      end if
   end subroutine next_point

   pure logical function is_probing(self)
      type(callback), intent(in) :: self
      is_probing = .not. (self%differences%finished .and. self%mender%finished .and. &
                          self%wide%finished)
   end function is_probing

   !> Whether the point is a probe so far from the fit that the model may fail there.
   logical function is_far_out(self)
      class(callback), intent(in) :: self

      is_far_out = .not. (self%mender%finished .and. self%wide%finished)
      if (.not. self%differences%finished) is_far_out = is_far_out .or. &
                                                        self%differences%is_far_out()
   end function is_far_out

   !> Begin to look for the points of the curve that are nearest to the data.
   subroutine begin_shifts(self, data)
      class(callback), intent(inout) :: self
      type(part), intent(in) :: data
      integer(i8) :: i

      self%is_shifting = .true.
      call self%shifts%begin_rows(data%errors_in_x(), [(i, i=1, size(data%y, kind=i8))], &
                                  data%x(:, :size(data%noise%sigma_x, 2)))
   end subroutine begin_shifts

   !> Take the model's values at the shifted x.
   subroutine take_shift(self, data, values)
      class(callback), intent(inout) :: self
      type(part), intent(in) :: data
      real(dp), intent(in), contiguous :: values(:)

      call self%shifts%tell_values(values)
      if (.not. self%shifts%finished .or. is_probing(self)) return
      if (.not. associated(data%shifts)) return
      associate (k => size(self%shifts%probe, 2))
         data%shifts(:, :k) = data%x(:, :k) - self%shifts%probe
         data%shifts(:, k + 1) = self%shifts%residuals
      end associate
   end subroutine take_shift

   !> Add the stand-in's rows, from the caller's derivatives at the shifted x if those are wanted.
   subroutine add_shifted(self, task, data, derivatives)
      class(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data
      type(matrix_source), intent(inout), optional :: derivatives
      real(dp), allocatable :: jacobian(:, :), values(:)
      real(dp) :: no_scratch(0)

      allocate (jacobian(size(data%y), 0))
      if (present(derivatives)) then
         if (associated(data%members)) derivatives%members = data%members
         call derivatives%move_to(task%point, task%columns)
         deallocate (jacobian)
         allocate (jacobian(size(data%y), size(derivatives%columns)), values(size(data%y)))
         derivatives%values => self%shifts%stand_in
         call derivatives%fill(1_i8, spread(1.0_dp, 1, size(values)), values, no_scratch, .true., &
            jacobian)
         call self%shifts%to_stand_in(jacobian)
      end if
      self%is_shifting = .false.
      call add_table(task, data, self%shifts%stand_in, jacobian, data%members)
      self%has_added_rows = .true.
   end subroutine add_shifted

   !> Take the model's values at the point that next_point gave.
   subroutine take_values(self, task, data, values)
      class(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data
      real(dp), intent(in), contiguous :: values(:)
      real(dp) :: lightest, heaviest
      integer :: used

      self%is_shifting = .false.
      associate (differences => self%differences)
         if (.not. self%mender%finished) then
            call self%mender%tell(differences, values)
            if (self%mender%wants_factor) call use_jacobian(self, task, data)
         else if (.not. self%wide%finished) then
            call self%wide%tell(differences, values)
            if (self%wide%finished) call use_wide_jacobian(self, task, data)
         else if (differences%finished) then
            if (.not. allocated(differences%weights)) then
               allocate (differences%weights(size(values)))
               call data%noise%weigh(1_i8, differences%weights, lightest, heaviest, used)
            end if
            differences%base = values
            self%evaluated_at = task%point
            call use_values(self, task, data)
         else
            call differences%tell(values)
            if (.not. differences%finished) return
            call self%mender%begin(differences)
            call use_jacobian(self, task, data)
         end if
      end associate
   end subroutine take_values

   !> Without members the part is the only one, so the sweep's factor is its own.
   subroutine use_jacobian(self, task, data)
      type(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data

      associate (differences => self%differences, pass => task%pass)
         self%mender%finished = .true.
         if (associated(data%members)) then
            call self%families%finish(differences)
            call add_table(task, data, differences%base, differences%jacobian, self%families%moved)
         else
            call pass%begin(gather_factor, size(task%columns))
            call add_table(task, data, differences%base, differences%jacobian)
            if (differences%central .and. pass%factor%is_sound() .and. &
                .not. pass%factor%is_stiff()) call self%mender%examine(differences, pass%factor)
         end if
         if (.not. self%mender%finished) return
         pass%value_noise = max(pass%value_noise, differences%noise)
         pass%derivative_noise = max(pass%derivative_noise, self%mender%error)
         pass%is_precise = pass%is_precise .and. differences%central
      end associate
      self%has_added_rows = .true.
   end subroutine use_jacobian

   subroutine use_wide_jacobian(self, task, data)
      type(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data

      call add_table(task, data, self%differences%base, self%differences%jacobian)
      task%pass%derivative_noise = wide_error
      self%has_added_rows = .true.
   end subroutine use_wide_jacobian

   subroutine use_values(self, task, data)
      type(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data
      real(dp) :: nothing(0, 0)

      if (task%pass%gathers == gather_factor) then
         if (all(is_finite(self%differences%base) .or. self%differences%weights == 0)) then
            call begin_differences(self, task, data)
            return
         end if
         task%pass%gathers = gather_misfit  ! its loss is NaN, which is answer enough
      end if
      call add_table(task, data, self%differences%base, nothing)
      self%has_added_rows = .true.
   end subroutine use_values

   subroutine begin_differences(self, task, data)
      type(callback), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data

      associate (differences => self%differences, lower => task%constraints%lower, &
                 upper => task%constraints%upper)
         if (task%solver%doubts_differences()) call differences%forget_noise()
         if (associated(data%members)) then
            call self%families%begin(differences, data%members, task%point, task%columns, lower, &
                                     upper, task%solver%precise)
         else if (task%solver%needs_wide_differences()) then
            call self%wide%begin(differences, task%point, task%columns, lower, upper, &
                                 task%solver%wide_axes(), task%solver%noise_level)
         else
            call differences%begin(task%point, task%columns, lower, upper, task%solver%precise)
         end if
         if (is_probing(self)) return
         call self%mender%begin(differences)  ! none of this part's parameters is being fitted
      end associate
      call use_jacobian(self, task, data)
   end subroutine begin_differences

   subroutine add_table(task, data, values, jacobian, slots)
      class(minimiser), intent(inout) :: task
      type(part), intent(in) :: data
      real(dp), intent(in), contiguous, target :: values(:), jacobian(:, :)
      type(member_map), intent(in), optional :: slots
      type(matrix_source), target :: table
      integer :: j

      call table%view(jacobian, transposed=.false.)
      table%values => values
      table%sparse = present(slots)
      if (present(slots)) then
         table%members = slots
         call table%move_to(task%point, task%columns)
      else
         call table%move_to(task%point, [(j, j=1, size(jacobian, 2))])
      end if
      call task%pass%add_rows(data%of_rows(1_i8, size(values, kind=i8), table))
   end subroutine add_table

end module srrfit_callback
