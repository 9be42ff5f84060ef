!> Answering a task: what it can do alone, and what a caller who evaluates the model is asked for.
module srrfit_drivers
   use srrfit_base, only: dp, i8, max_parameters, is_finite
   use srrfit_differences, only: differencer
   use srrfit_families, only: family_steps
   use srrfit_matrix, only: matrix_source
   use srrfit_memory, only: triangles_to_minimise
   use srrfit_minimiser, only: minimiser
   use srrfit_source, only: row_source, member_map
   use srrfit_sweep, only: gather_factor, gather_misfit
   use srrfit_weak_columns, only: column_mender
   use srrfit_wide_differences, only: wide_differencer, wide_error
   implicit none
   private
   public :: evaluator, give_rows, give_source

   !> A task that needs time has worked for a moment, and is only to be asked again.
   character(len=*), parameter, public :: request_names(0:3) = &
      [character(len=11) :: "nothing", "values", "derivatives", "time"]
   integer, parameter, public :: needs_nothing = 0, needs_values = 1, needs_derivatives = 2, &
                                 needs_time = 3

   !> Ask what the task needs, evaluate the model at the point, and give the result. The caller's
   !> rows are those of a single part.
   type :: evaluator
      type(differencer) :: differences
      type(column_mender) :: mender
      type(wide_differencer) :: wide
      type(family_steps) :: families
      real(dp), allocatable :: evaluated_at(:)  !< the point of differences%base
   contains
      procedure :: next_request, give_values, may_fail
   end type evaluator

contains

   !> Let the task work alone for a moment.
   recursive subroutine work_alone(task)
      class(minimiser), intent(inout) :: task
      integer, parameter :: moments_a_second = 10  ! so that progress and Ctrl-C seem prompt
      integer(i8) :: began, now, rate

      call system_clock(began, rate)
      now = began
      do while (.not. task%done .and. task%works_alone() .and. now - began < rate/moments_a_second)
         call task%answer_alone()
         call system_clock(now)
      end do
   end subroutine work_alone

   !> What the task needs next, and at which point.
   recursive integer function next_request(self, task, point) result(request)
      class(evaluator), intent(inout) :: self
      class(minimiser), intent(inout) :: task
      real(dp), intent(out) :: point(:)

      if (.not. task%done .and. task%works_alone()) then
         call work_alone(task)
         request = merge(needs_nothing, needs_time, task%done)
         return
      end if
      request = needs_nothing
      do while (.not. task%done)
         request = needs_time
         if (task%works_alone()) return
         request = needs_values
         point = task%point
         if (.not. task%settings%by_differences()) then
            if (task%pass%gathers == gather_factor) request = needs_derivatives
         else if (.not. (self%differences%finished .and. self%mender%finished .and. &
                         self%wide%finished)) then
            if (allocated(task%members)) then
               point = self%families%probe_from(task%point, self%differences, &
                  task%constraints%lower, task%constraints%upper)
            else
               point = self%differences%probe
               call task%constraints%apply_ties(point, task%free)
            end if
         else if (allocated(self%evaluated_at)) then
            if (all(self%evaluated_at == task%point)) then
               call use_values(self, task)
               request = needs_nothing
               cycle
            end if
         end if
         return
      end do
   end function next_request

   !> The model's values in every row, when derivatives are by differences.
   subroutine give_values(self, task, values)
      class(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      real(dp), intent(in), contiguous :: values(:)
      real(dp) :: lightest, heaviest
      integer :: used

      associate (differences => self%differences)
         if (.not. self%mender%finished) then
            call self%mender%tell(differences, values)
            if (self%mender%wants_factor) call use_jacobian(self, task)
         else if (.not. self%wide%finished) then
            call self%wide%tell(differences, values)
            if (self%wide%finished) call use_wide_jacobian(self, task)
         else if (differences%finished) then
            if (.not. allocated(differences%weights)) then
               allocate (differences%weights(size(values)))
               call task%parts(1)%noise%weigh(1_i8, differences%weights, lightest, heaviest, used)
            end if
            differences%base = values
            self%evaluated_at = task%point
            call use_values(self, task)
         else
            call differences%tell(values)
            if (.not. differences%finished) return
            call self%mender%begin(differences)
            call use_jacobian(self, task)
         end if
      end associate
   end subroutine give_values

   !> Whether the point asked for is a mere try, so that a model which fails there may answer NaN.
   logical function may_fail(self, task)
      class(evaluator), intent(in) :: self
      class(minimiser), intent(in) :: task

      may_fail = task%is_tentative() .or. .not. (self%mender%finished .and. self%wide%finished)
      if (.not. self%differences%finished) may_fail = may_fail .or. self%differences%is_far_out()
   end function may_fail

   subroutine use_jacobian(self, task)
      type(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task

      associate (differences => self%differences, pass => task%pass)
         call pass%begin(gather_factor, size(task%columns))
         self%mender%finished = .true.
         if (allocated(task%members)) then
            call self%families%finish(differences)
            call add_table(task, differences%base, differences%jacobian, self%families%moved)
         else
            call add_table(task, differences%base, differences%jacobian)
            if (differences%central .and. pass%factor%is_sound() &
               .and. .not. pass%factor%is_stiff()) then
               call self%mender%examine(differences, pass%factor)
            end if
         end if
         if (.not. self%mender%finished) return
         pass%value_noise = differences%noise
         pass%derivative_noise = self%mender%error
         pass%is_precise = differences%central
      end associate
      call task%answer()
   end subroutine use_jacobian

   subroutine use_wide_jacobian(self, task)
      type(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task

      call task%pass%begin(gather_factor, size(task%columns))
      call add_table(task, self%differences%base, self%differences%jacobian)
      task%pass%derivative_noise = wide_error
      task%pass%is_precise = .true.
      call task%answer()
   end subroutine use_wide_jacobian

   subroutine use_values(self, task)
      type(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      real(dp) :: nothing(0, 0)

      associate (differences => self%differences)
         if (task%pass%gathers == gather_factor) then
            if (all(is_finite(differences%base) .or. differences%weights == 0)) then
               if (task%solver%doubts_differences()) call differences%forget_noise()
               associate (lower => task%constraints%lower, upper => task%constraints%upper)
                  if (allocated(task%members)) then
                     call self%families%begin(differences, task%members, task%point, task%columns, &
                        lower, upper, task%solver%precise)
                  else if (task%solver%needs_wide_differences()) then
                     call self%wide%begin(differences, task%point, task%columns, lower, upper, &
                                          task%solver%wide_axes(), task%solver%noise_level)
                  else
                     call differences%begin(task%point, task%columns, lower, upper, &
                        task%solver%precise)
                  end if
               end associate
               return
            end if
            task%pass%gathers = gather_misfit  ! its loss is NaN, which is answer enough
         end if
         call add_table(task, differences%base, nothing)
      end associate
      call task%answer()
   end subroutine use_values

   !> The model's values in the rows from first on, with the derivatives by every parameter if they
   !> were asked for. Rows come in order, and the last one completes the sweep.
   subroutine give_rows(task, first, values, derivatives)
      class(minimiser), intent(inout) :: task
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous, target :: values(:)
      type(matrix_source), intent(inout), target :: derivatives

      if (first == 1) call choose_form(task, derivatives, size(values))
      if (task%done) return
      derivatives%values => values
      call give_source(task, first, first + size(values, kind=i8) - 1, derivatives)
   end subroutine give_rows

   !> The same for any source of the rows first to last, which is the same all through a sweep.
   subroutine give_source(task, first, last, source)
      class(minimiser), intent(inout) :: task
      integer(i8), intent(in) :: first, last
      class(row_source), intent(inout), target :: source

      if (first == 1) call source%move_to(task%point, task%columns)
      call task%pass%add_rows(task%parts(1)%of_rows(first, last, source))
      if (last < size(task%parts(1)%y, kind=i8)) return
      call task%pass%finish()
      call task%answer()
   end subroutine give_source

   !> Whether this sweep lists its rows, of which the first n are at hand.
   subroutine choose_form(task, derivatives, n)
      class(minimiser), intent(inout) :: task
      type(matrix_source), intent(inout) :: derivatives
      integer, intent(in) :: n

      derivatives%sparse = allocated(task%members)
      if (derivatives%sparse) derivatives%members = task%members
      if (.not. task%finds_zeros .or. task%pass%gathers /= gather_factor) return
      derivatives%sparse = derivatives%is_mostly_zero(n, size(task%point))
      if (derivatives%sparse .or. .not. task%sparse) return
      if (size(task%point) > max_parameters) then
         derivatives%sparse = .true.  ! the fold will tell whether too many are shared
      else
         task%sparse = .false.  ! dense triangles need their room after all
         task%done = .not. task%finds_room(triangles_to_minimise, minimises=.true.)
      end if
   end subroutine choose_form

   subroutine add_table(task, values, jacobian, slots)
      class(minimiser), intent(inout) :: task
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
      call task%pass%add_rows(task%parts(1)%of_rows(1_i8, size(values, kind=i8), table))
      call task%pass%finish()
   end subroutine add_table

end module srrfit_drivers
