!> Answering a task: what it can do alone, and what a caller who evaluates the model is asked for.
module srrfit_drivers
   use srrfit_base, only: dp, i8, is_finite
   use srrfit_differences, only: differencer
   use srrfit_matrix, only: matrix_source
   use srrfit_minimiser, only: minimiser
   use srrfit_sweep, only: gather_factor, gather_misfit
   use srrfit_weak_columns, only: column_mender
   implicit none
   private
   public :: evaluator, give_rows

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
         request = needs_values
         point = task%point
         if (.not. task%settings%by_differences()) then
            if (task%pass%gathers == gather_factor) request = needs_derivatives
         else if (.not. (self%differences%finished .and. self%mender%finished)) then
            point = self%differences%probe
            call task%constraints%apply_ties(point, task%free)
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

      may_fail = task%is_tentative() .or. .not. self%mender%finished
      if (.not. self%differences%finished) may_fail = may_fail .or. self%differences%is_far_out()
   end function may_fail

   subroutine use_jacobian(self, task)
      type(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task

      associate (differences => self%differences, pass => task%pass)
         call pass%begin(gather_factor, size(task%columns))
         call add_table(task, differences%base, differences%jacobian)
         self%mender%finished = .true.
         if (differences%central .and. pass%factor%is_sound() .and. &
             .not. allocated(pass%factor%unweighted)) then
            call self%mender%examine(differences, pass%factor)
         end if
         if (.not. self%mender%finished) return
         pass%value_noise = differences%noise
         pass%derivative_noise = self%mender%error
         pass%is_precise = differences%central
      end associate
      call task%answer()
   end subroutine use_jacobian

   subroutine use_values(self, task)
      type(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      real(dp) :: nothing(0, 0)

      associate (differences => self%differences)
         if (task%pass%gathers == gather_factor) then
            if (all(is_finite(differences%base) .or. differences%weights == 0)) then
               call differences%begin(task%point, task%columns, task%constraints%lower, &
                                      task%constraints%upper, task%solver%precise)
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
      integer(i8) :: last

      last = first + size(values, kind=i8) - 1
      derivatives%values => values
      call derivatives%move_to(task%point, task%columns)
      call task%pass%add_rows(task%parts(1)%of_rows(first, last, derivatives))
      if (last == size(task%parts(1)%y, kind=i8)) call task%answer()
   end subroutine give_rows

   subroutine add_table(task, values, jacobian)
      class(minimiser), intent(inout) :: task
      real(dp), intent(in), contiguous, target :: values(:), jacobian(:, :)
      type(matrix_source), target :: table
      integer :: j

      call table%view(jacobian, transposed=.false.)
      table%values => values
      call table%move_to(task%point, [(j, j=1, size(jacobian, 2))])
      call task%pass%add_rows(task%parts(1)%of_rows(1_i8, size(values, kind=i8), table))
   end subroutine add_table

end module srrfit_drivers
