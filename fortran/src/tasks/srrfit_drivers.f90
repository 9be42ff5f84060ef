!> Answering a task: what it can do alone, and what a caller who evaluates a model is asked for.
module srrfit_drivers
   use srrfit_base, only: dp, i8, eps, max_parameters
   use srrfit_callback, only: callback
   use srrfit_matrix, only: matrix_source
   use srrfit_memory, only: triangles_to_minimise
   use srrfit_minimiser, only: minimiser
   use srrfit_settings, only: from_chunks
   use srrfit_source, only: row_source
   use srrfit_sweep, only: gather_factor
   implicit none
   private
   public :: evaluator

   !> A task that needs time has worked for a moment, and is only to be asked again.
   character(len=*), parameter, public :: request_names(0:3) = &
      [character(len=11) :: "nothing", "values", "derivatives", "time"]
   integer, parameter, public :: needs_nothing = 0, needs_values = 1, needs_derivatives = 2, &
                                 needs_time = 3

   !> Ask what the task needs, evaluate that part's model at the point, and give the result. A sweep
   !> goes through the parts in turn, and those that have a source need nothing of the caller.
   type :: evaluator
      integer :: number = 1  !< of the part whose model is wanted
      type(callback), allocatable :: callbacks(:)  !< by those numbers
      integer, private :: place = 0  !< of that part in the sweep, or 0 between sweeps
   contains
      procedure :: next_request, takes_values, give_values, give_rows, give_source, may_fail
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
      do while (.not. task%done)
         request = needs_time
         if (task%works_alone()) return
         point = task%point
         request = needs_values
         if (task%settings%supply == from_chunks) return
         if (self%place == 0) call begin_sweep(self, task)
         request = request_of_part(self, task, point)
         if (request /= needs_nothing) return
         call next_part(self, task)
      end do
      request = needs_nothing
   end function next_request

   subroutine begin_sweep(self, task)
      type(evaluator), intent(inout) :: self
      class(minimiser), intent(inout) :: task

      if (.not. allocated(self%callbacks)) allocate (self%callbacks(maxval(task%parts%number)))
      if (size(self%callbacks) < maxval(task%parts%number)) then
         deallocate (self%callbacks)
         allocate (self%callbacks(maxval(task%parts%number)))
      end if
      self%place = 1
      if (task%pass%gathers /= gather_factor .or. .not. task%settings%by_differences()) return
      task%pass%value_noise = eps
      task%pass%derivative_noise = 0
      task%pass%is_precise = .true.
   end subroutine begin_sweep

   !> Nothing, once the part's rows are in the sweep.
   recursive integer function request_of_part(self, task, point) result(request)
      type(evaluator), intent(inout) :: self
      class(minimiser), intent(inout) :: task
      real(dp), intent(inout) :: point(:)

      request = needs_nothing
      self%number = task%parts(self%place)%number
      associate (data => task%parts(self%place), state => self%callbacks(self%number))
         if (associated(data%source)) then
            call data%source%move_to(task%point, task%columns)
            call task%pass%add_rows(data)
            return
         end if
         if (is_differenced(self, task) .and. .not. state%has_added_rows) then
            call state%next_point(task, data, point)
         end if
         if (state%has_added_rows) return
         if (associated(data%noise%sigma_x) .and. .not. state%is_shifting) then
            call state%begin_shifts(data)
         end if
         request = needs_values
         if (self%takes_values(task)) return
         if (task%pass%gathers == gather_factor) request = needs_derivatives
      end associate
   end function request_of_part

   recursive subroutine next_part(self, task)
      type(evaluator), intent(inout) :: self
      class(minimiser), intent(inout) :: task

      self%callbacks(self%number)%has_added_rows = .false.
      self%place = mod(self%place + 1, size(task%parts) + 1)
      if (self%place > 0) return
      call task%pass%finish()
      call task%answer()
   end subroutine next_part

   pure logical function is_differenced(self, task)
      type(evaluator), intent(in) :: self
      class(minimiser), intent(in) :: task
      is_differenced = task%settings%by_differences() .and. &
                       .not. task%parts(self%place)%has_derivatives
   end function is_differenced

   !> Whether the request is to be answered by give_values, and not by give_rows.
   pure logical function takes_values(self, task)
      class(evaluator), intent(in) :: self
      class(minimiser), intent(in) :: task
      takes_values = is_differenced(self, task) .or. &
                     .not. self%callbacks(self%number)%shifts%finished
   end function takes_values

   !> The model's values in every row of the part.
   subroutine give_values(self, task, values)
      class(evaluator), intent(inout), target :: self
      class(minimiser), intent(inout) :: task
      real(dp), intent(in), contiguous :: values(:)

      associate (data => task%parts(self%place), state => self%callbacks(self%number))
         if (.not. state%is_shifting) then
            call state%take_values(task, data, values)
         else
            call state%take_shift(data, values)
            if (.not. state%shifts%finished) return
            if (is_differenced(self, task)) then
               call state%take_values(task, data, state%shifts%stand_in)
            else if (task%pass%gathers /= gather_factor) then
               call state%add_shifted(task, data)
            end if
         end if
         if (.not. state%has_added_rows) return
      end associate
      call next_part(self, task)
   end subroutine give_values

   !> Whether the point asked for is a mere try, so that a model which fails there may answer NaN.
   logical function may_fail(self, task)
      class(evaluator), intent(in) :: self
      class(minimiser), intent(in) :: task
      may_fail = task%is_tentative() .or. self%callbacks(self%number)%is_far_out()
   end function may_fail

   !> The model's values in the part's rows from first on, with the derivatives by every parameter,
   !> or slot, if they were asked for. Rows come in order, and with errors in x all at once.
   subroutine give_rows(self, task, first, values, derivatives)
      class(evaluator), intent(inout) :: self
      class(minimiser), intent(inout) :: task
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous, target :: values(:)
      type(matrix_source), intent(inout), target :: derivatives

      if (self%callbacks(self%number)%is_shifting) then
         call self%callbacks(self%number)%add_shifted(task, task%parts(self%place), derivatives)
         call next_part(self, task)
         return
      end if
      if (first == 1) call choose_form(task, self%place, derivatives, size(values))
      if (task%done) return
      derivatives%values => values
      call self%give_source(task, first, first + size(values, kind=i8) - 1, derivatives)
   end subroutine give_rows

   !> The same for any source of the rows first to last, which is the same all through the part.
   subroutine give_source(self, task, first, last, source)
      class(evaluator), intent(inout) :: self
      class(minimiser), intent(inout) :: task
      integer(i8), intent(in) :: first, last
      class(row_source), intent(inout), target :: source

      if (first == 1) call source%move_to(task%point, task%columns)
      call task%pass%add_rows(task%parts(self%place)%of_rows(first, last, source))
      if (last == size(task%parts(self%place)%y, kind=i8)) call next_part(self, task)
   end subroutine give_source

   !> Whether this part lists its rows, of which the first n are at hand.
   subroutine choose_form(task, place, derivatives, n)
      class(minimiser), intent(inout) :: task
      integer, intent(in) :: place, n
      type(matrix_source), intent(inout) :: derivatives

      derivatives%sparse = task%by_slots()
      if (derivatives%sparse) derivatives%members = task%parts(place)%members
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

end module srrfit_drivers
