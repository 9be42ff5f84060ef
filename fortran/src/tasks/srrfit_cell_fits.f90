!> The jobs of which the search of a global fit is made: fitting a cell by itself, and fitting some
!> cells together. A job is begun by a call, goes on through answer, and ends in a call of job_done.
module srrfit_cell_fits
   use srrfit_base, only: dp, i8, infinity, indices_of
   use srrfit_cells, only: cell
   use srrfit_constraints, only: constraints
   use srrfit_counts, only: no_counts, rough_counts, normal_law, rough_variance
   use srrfit_finds, only: find
   use srrfit_linearity, only: solve_for
   use srrfit_minimiser, only: no_parameters
   use srrfit_part, only: part, row_count
   use srrfit_robust, only: weighting
   use srrfit_search, only: search_task, no_search
   use srrfit_settings, only: solver_settings
   use srrfit_status, only: remark, running, converged, bad_start
   use srrfit_stepper, only: is_usable
   use srrfit_subset, only: subset
   implicit none
   private
   public :: cell_task

   !> How a cell is fitted: from its values; by a search that knows nothing of them; or by a search
   !> that keeps them unless it finds better.
   integer, parameter, public :: locally = 1, afresh = 2, by_challenge = 3

   integer, parameter :: no_job = 0, on_a_copy = 1, among_the_rest = 2, solving = 3, minimising = &
      4, &
                         measuring = 5
   integer, parameter :: rough_cycles = 60
   real(dp), parameter :: rough_step = 0.01_dp  !< in standard errors: where a joint fit ends
   real(dp), parameter :: plain_amplitude = 4  !< in standard errors: less may be a missed feature

   !> How the fit of a cell has ended.
   type :: cell_outcome
      real(dp) :: scatter = infinity  !< the DSE, or infinity if it failed
      logical :: is_plain = .false.  !< its amplitudes stand well above their errors
      logical :: kept_its_start = .true.
      real(dp), allocatable :: rival(:)  !< by slots: another minimum, if the search met one
      type(remark), allocatable :: remarks(:)
   end type cell_outcome

   !> The fit as it was asked for. The jobs change these in the task.
   type :: brief
      type(part), allocatable :: parts(:)
      type(constraints) :: constraints
      type(solver_settings) :: settings
      type(weighting) :: robust
      integer :: counts = no_counts, effort = 0
      logical :: checks_derivatives = .false.
      logical, allocatable :: guessed(:)
      real(dp), allocatable :: start(:), low(:), high(:)
   end type brief

   type, abstract, extends(search_task) :: cell_task
      type(brief) :: whole_fit
      type(cell), allocatable :: cells(:)
      real(dp), allocatable :: values(:)  !< which the jobs start from, and change
      logical, allocatable :: held(:)  !< the parameters that the fit of a cell leaves alone
      logical, allocatable :: is_linear(:)
      type(cell_outcome) :: outcome
      type(find) :: joint  !< the outcome of a joint fit
      integer, private :: job = no_job, manner = locally
      integer, allocatable, private :: chosen(:)  !< the cells of the job
      logical, allocatable, private :: moving(:)
      real(dp), allocatable, private :: masked_sigma(:)
   contains
      procedure(end_of_job), deferred :: job_done
      procedure :: keep_brief, restore_brief, fit_cell, fit_jointly, is_at_work, continue_job, &
         works_alone, answer_alone, do_a_piece => answer_alone, residuals_in
   end type cell_task

   abstract interface
      subroutine end_of_job(self)
         import :: cell_task
         implicit none
         class(cell_task), intent(inout) :: self
      end subroutine end_of_job
   end interface

contains

   !> Remember the fit as it has been asked for, from this start.
   subroutine keep_brief(self, start)
      class(cell_task), intent(inout) :: self
      real(dp), intent(in) :: start(:)

      associate (kept => self%whole_fit)
         kept%parts = self%parts
         kept%constraints = self%constraints
         kept%settings = self%settings
         kept%robust = self%robust
         kept%counts = self%counts
         kept%effort = self%effort
         kept%checks_derivatives = self%checks_derivatives
         kept%guessed = self%guessed
         kept%start = start
         kept%low = self%low
         kept%high = self%high
      end associate
   end subroutine keep_brief

   !> Make the task that fit again.
   subroutine restore_brief(self)
      class(cell_task), intent(inout) :: self

      associate (kept => self%whole_fit)
         self%parts = kept%parts
         self%constraints = kept%constraints
         self%settings = kept%settings
         self%robust = kept%robust
         self%counts = kept%counts
         self%effort = kept%effort
         self%checks_derivatives = kept%checks_derivatives
         self%guessed = kept%guessed
         self%low = kept%low
         self%high = kept%high
      end associate
      if (allocated(self%guide)) deallocate (self%guide)
      self%weighings = self%weighings + 1
      self%done = .false.
   end subroutine restore_brief

   !> Whether a job is under way.
   pure logical function is_at_work(self)
      class(cell_task), intent(in) :: self
      is_at_work = self%job /= no_job
   end function is_at_work

   !> A cell with a formula is fitted on a copy of its rows, whoever evaluates the other parts.
   pure logical function works_alone(self)
      class(cell_task), intent(in) :: self
      works_alone = self%job == on_a_copy .or. self%search_task%works_alone()
   end function works_alone

   !> Do a piece of the work that needs no help from the caller.
   recursive subroutine answer_alone(self)
      class(cell_task), intent(inout) :: self

      if (self%job == on_a_copy) then
         call fit_a_copy(self)
         call end_job(self)
      else if (self%job /= no_job) then
         call self%sweep_alone()
      else
         call self%work_a_while()
      end if
   end subroutine answer_alone

   !> Begin to fit the members of the first of these cells that are not held, to the rows of all.
   recursive subroutine fit_cell(self, chosen, manner)
      class(cell_task), intent(inout) :: self
      integer, intent(in) :: chosen(:), manner
      logical :: may_be_copied
      integer :: j

      self%chosen = chosen
      self%manner = manner
      self%done = .false.
      self%job = on_a_copy
      associate (first => self%cells(chosen(1)))
         may_be_copied = self%whole_fit%parts(first%model)%has_formula()
         if (may_be_copied) may_be_copied = &
            .not. self%whole_fit%parts(first%model)%source%mixes_rows
         if (may_be_copied) return
         self%job = among_the_rest
         call mask_others(self)
         self%parts = [self%parts(first%model)]
         self%moving = spread(.false., 1, size(self%values))
         self%moving(first%parameters()) = .true.
      end associate
      self%checks_derivatives = .false.
      self%forgiving = .true.
      call describe_cell(self, self%search_task, [(merge(j, 0, self%moving(j)), &
                                                   j=1, size(self%values))])
      call self%search_task%start(start_of(self, [(j, j=1, size(self%values))]))
      if (self%done) call self%continue_job()
   end subroutine fit_cell

   subroutine fit_a_copy(self)
      class(cell_task), intent(inout) :: self
      type(search_task), target :: task
      type(subset), target :: rows
      integer :: k

      associate (chosen => self%chosen, members => self%cells(self%chosen(1))%members)
         task%parts = [rows%gather(self%whole_fit%parts, &
                                   [(self%cells(chosen(k))%places, k=1, size(chosen))], &
                                   [(self%cells(chosen(k))%rows, k=1, size(chosen))])]
         call describe_cell(self, task, members)
         call task%start(start_of(self, members))
         do while (.not. task%done)
            call task%answer_alone()
         end do
         call take_outcome(self, task, members)
      end associate
   end subroutine fit_a_copy

   !> A cell knows no ties and no priors, unless it is the whole fit.
   subroutine describe_cell(self, task, members)
      class(cell_task), intent(in) :: self
      type(search_task), intent(inout) :: task
      integer, intent(in) :: members(:)
      integer :: j(size(members))

      j = max(1, members)
      associate (asked => self%whole_fit)
         call task%constraints%release_all(size(j))
         task%constraints%fixed = members == 0 .or. self%held(j)
         where (.not. task%constraints%fixed)
            task%constraints%lower = asked%constraints%lower(j)
            task%constraints%upper = asked%constraints%upper(j)
         end where
         if (size(self%cells) == 1 .and. .not. self%by_slots()) task%constraints = asked%constraints
         task%guessed = asked%guessed(j) .and. self%manner == afresh
         task%is_borrowed = asked%guessed(j)
         if (self%manner == by_challenge) task%guide = self%values(j)
         task%low = asked%low(j)
         task%high = asked%high(j)
         task%effort = max(asked%effort, merge(1, 0, self%manner == by_challenge))
         task%robust = asked%robust
         task%counts = merge(no_counts, asked%counts, task%parts(1)%noise%law == normal_law)
         task%errors = self%errors
         task%weighted = self%weighted
         if (self%job == among_the_rest) task%settings = &
            solver_settings(supply=asked%settings%supply)
      end associate
      if (self%manner /= locally) return
      task%effort = no_search
      task%robust = weighting()
      task%settings%max_cycles = rough_cycles
   end subroutine describe_cell

   pure function start_of(self, members) result(start)
      class(cell_task), intent(in) :: self
      integer, intent(in) :: members(:)
      real(dp) :: start(size(members))

      start = self%values(max(1, members))
      if (self%manner /= afresh) return
      where (.not. self%held(max(1, members))) start = self%whole_fit%start(max(1, members))
   end function start_of

   subroutine take_outcome(self, task, members)
      class(cell_task), intent(inout) :: self
      type(search_task), intent(in) :: task
      integer, intent(in) :: members(:)
      logical :: is_amplitude(size(members))
      integer :: k

      self%outcome = cell_outcome()
      allocate (self%outcome%remarks(0), self%outcome%rival(0))
      if (task%status >= bad_start) return
      do k = 1, size(members)
         if (members(k) > 0) self%values(members(k)) = task%result%values(k)
      end do
      self%outcome%scatter = sqrt(task%result%chi2/real(max(1_i8, task%result%dof), dp))
      self%outcome%kept_its_start = task%kept_its_start()
      if (allocated(task%remarks) .and. task%status == converged) self%outcome%remarks = &
         task%remarks
      is_amplitude = self%is_linear(max(1, members)) .and. .not. task%constraints%fixed
      if (self%job == on_a_copy) then
         self%outcome%rival = task%rival_values()
         associate (backgrounds => task%source%formula%backgrounds())
            is_amplitude = is_amplitude .and. .not. backgrounds(:size(members))
         end associate
      end if
      self%outcome%is_plain = task%status == converged .and. .not. any(task%result%undetermined) &
         .and. all(abs(task%result%values) > plain_amplitude*task%result%stderr .or. &
         .not. is_amplitude)
   end subroutine take_outcome

   !> Make the task the whole fit, with the data of the cells that are not chosen left out.
   subroutine mask_others(self)
      class(cell_task), intent(inout), target :: self
      integer(i8) :: before(size(self%whole_fit%parts) + 1)
      integer :: k, i

      call self%restore_brief()
      if (size(self%chosen) == size(self%cells)) return
      before(1) = 0
      do k = 1, size(self%parts)
         before(k + 1) = before(k) + size(self%parts(k)%y, kind=i8)
      end do
      self%masked_sigma = spread(infinity, 1, row_count(self%parts))
      do k = 1, size(self%chosen)
         associate (places => self%cells(self%chosen(k))%places, &
                    rows => self%cells(self%chosen(k))%rows)
            do i = 1, size(rows)
               self%masked_sigma(before(places(i)) + rows(i)) = &
                  self%parts(places(i))%noise%sigma_of(rows(i))
            end do
         end associate
      end do
      do k = 1, size(self%parts)
         self%parts(k)%noise%sigma => self%masked_sigma(before(k) + 1:before(k + 1))
      end do
   end subroutine mask_others

   !> Begin to solve for these linear parameters on the chosen cells; and then, unless only that is
   !> wanted, to fit all the cells' parameters roughly.
   subroutine fit_jointly(self, chosen, solved, only_solves)
      class(cell_task), intent(inout) :: self
      integer, intent(in) :: chosen(:)
      logical, intent(in) :: solved(:), only_solves
      logical :: in_a_cell(size(solved))
      integer :: k

      self%chosen = chosen
      call mask_others(self)
      self%settings = solver_settings(max_cycles=rough_cycles, supply=self%settings%supply, &
                                      refit_tolerance=rough_step)
      self%robust = weighting()
      self%counts = min(self%counts, rough_counts)
      self%tentative = .true.
      in_a_cell = .false.
      do k = 1, size(self%cells)
         in_a_cell(self%cells(k)%parameters()) = .true.
      end do
      self%moving = .not. in_a_cell  ! those that only ties bring in
      do k = 1, size(chosen)
         self%moving(self%cells(chosen(k))%parameters()) = .true.
      end do
      self%moving = self%moving .and. self%constraints%free()
      self%job = solving
      self%joint = find()
      call self%look(self%constraints%clip(self%values), indices_of(solved .and. self%moving))
      if (only_solves) self%moving = .false.
   end subroutine fit_jointly

   !> Take the sweep that the job asked for.
   recursive subroutine continue_job(self)
      class(cell_task), intent(inout) :: self
      real(dp) :: loss
      integer :: j

      select case (self%job)
      case (among_the_rest)
         if (.not. self%done) call self%search_task%answer()
         if (.not. self%done) return
         call take_outcome(self, self%search_task, [(merge(j, 0, self%moving(j)), &
                                                     j=1, size(self%values))])
         call self%restore_brief()
         call end_job(self)
      case (solving)
         call self%complete_sweep()
         self%values = self%point
         if (is_usable(self%pass)) then
            call solve_for(self%free, self%pass, self%constraints, self%values, loss)
         end if
         self%job = minimising
         if (any(self%moving)) call self%minimise(self%values, indices_of(self%moving))
         if (.not. any(self%moving)) call end_job(self)
      case (minimising)
         call self%advance_solver()
         if (self%solver%status /= running) call take_joint_fit(self)
      case default
         self%joint%residuals = self%residuals_in(self%chosen)
         call end_job(self)
      end select
   end subroutine continue_job

   recursive subroutine take_joint_fit(self)
      class(cell_task), intent(inout) :: self

      if (self%solver%status == bad_start) then
         call end_job(self)
         return
      end if
      self%values = self%point
      self%joint = find(self%point, loss=self%solver%loss)
      associate (here => self%solver%here)
         self%joint%sound = self%solver%status == converged .and. here%is_regular()
         self%joint%spreads = spread(0.0_dp, 1, size(self%point))
         self%joint%spreads(self%free(here%movable(here%resolved%kept))) = here%resolved%spreads
         where (self%is_linear) self%joint%spreads = 0
      end associate
      self%job = measuring
      call self%look(self%values, no_parameters)
   end subroutine take_joint_fit

   recursive subroutine end_job(self)
      class(cell_task), intent(inout) :: self

      self%job = no_job
      call self%job_done()
   end subroutine end_job

   !> The last sweep's residuals in these cells, one after another, each over its error.
   function residuals_in(self, chosen) result(z)
      class(cell_task), intent(in) :: self
      integer, intent(in) :: chosen(:)
      real(dp), allocatable :: z(:)
      integer :: k, i, n

      allocate (z(sum([(size(self%cells(chosen(k))%rows), k=1, size(chosen))])))
      n = 0
      do k = 1, size(chosen)
         do i = 1, size(self%cells(chosen(k))%rows)
            associate (data => self%whole_fit%parts(self%cells(chosen(k))%places(i)), &
                       row => self%cells(chosen(k))%rows(i))
               n = n + 1
               z(n) = data%residuals(row)/data%noise%sigma_of(row)
               if (data%noise%law == normal_law) cycle
               z(n) = z(n)/sqrt(rough_variance(data%noise%law, data%y(row) - data%residuals(row), &
                                               data%noise%sigma_of(row)))
            end associate
         end do
      end do
   end function residuals_in

end module srrfit_cell_fits
