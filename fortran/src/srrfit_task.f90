!> A whole fit, by reverse communication. While the task is not done, sweep the data at point with
!> the derivatives in columns, gathering what pass asks for, and call answer.
module srrfit_task
   use srrfit_base, only: dp, i8, eps, nan, indices_of
   use srrfit_constraints, only: constraints
   use srrfit_robust, only: weighting, robust_none
   use srrfit_robust_route, only: robust_route
   use srrfit_solution, only: solution, error_model, weight_history, summarise, role_fixed, &
                              role_tied, role_at_bound
   use srrfit_solver, only: solver, solver_settings, running, converged, unsettled
   use srrfit_source, only: observations
   use srrfit_stepper, only: is_usable
   use srrfit_sweep, only: sweep, gather_misfit, gather_factor
   implicit none
   private
   public :: fit_task

   type :: fit_task
      ! Set these, then call start.
      type(constraints) :: constraints
      type(solver_settings) :: settings
      type(error_model) :: errors
      type(weighting) :: robust
      type(observations) :: data  !< whose residuals give huber and bisquare their scale
      logical :: scales_priors = .false.  !< no sigma was given, so the data's scatter stands in

      logical :: done = .false.
      real(dp), allocatable :: point(:)
      integer, allocatable :: columns(:)
      type(sweep) :: pass

      integer :: status = running, cycles = 0, sweeps = 0
      integer, allocatable :: free(:)
      type(solver) :: solver
      logical :: always_tentative = .false.

      type(robust_route), private :: route
      real(dp), allocatable, private :: first_values(:), latest(:), anchor(:)
      integer, private :: moves = 0, prior_rounds = 0
      logical, private :: priors_settled = .true.
   contains
      procedure :: start, answer, minimise, advance_solver, summary, is_tentative
   end type fit_task

contains

   subroutine start(self, values)
      class(fit_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%first_values = values
      self%priors_settled = .not. (self%scales_priors .and. self%constraints%n_priors() > 0)
      if (self%settings%frugal) then  ! NLLSSRR's callers choose the route for themselves
         call self%minimise(values, indices_of(self%constraints%free()))
      else
         call self%route%begin(self%robust, self%settings%linear, associated(self%data%residuals))
         call follow_route(self)
      end if
   end subroutine start

   subroutine follow_route(self)
      type(fit_task), intent(inout) :: self
      real(dp) :: values(size(self%first_values))

      values = self%first_values
      if (allocated(self%route%values)) values = self%route%values
      call self%minimise(values, indices_of(self%constraints%free() .and. &
                                            .not. self%route%only_looks))
   end subroutine follow_route

   !> Whether the point asked for is a mere try, at which the model need not be defined.
   pure logical function is_tentative(self)
      class(fit_task), intent(in) :: self
      is_tentative = self%always_tentative .or. self%solver%is_exploring() .or. &
                     self%route%is_detour()
   end function is_tentative

   !> Begin to fit these parameters. With none, this evaluates the model.
   subroutine minimise(self, values, free)
      class(fit_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: free(:)
      integer, parameter :: few_cycles = 8
      type(solver_settings) :: settings

      self%point = values
      self%free = free
      self%columns = free
      ! Differences move the tied parameters along, and so need no chain rule.
      if (.not. self%settings%by_differences) self%columns = [free, self%constraints%tied]
      settings = self%settings
      if (self%route%hurries) settings%max_cycles = few_cycles
      call self%solver%begin(settings, self%point(free), self%constraints%lower(free), &
                             self%constraints%upper(free))
      self%moves = 0
      call request(self)
   end subroutine minimise

   subroutine request(self)
      type(fit_task), intent(inout), target :: self

      nullify (self%data%anchor)
      if (self%solver%keeps_weights) self%data%anchor => self%anchor
      self%point(self%free) = self%solver%trial
      call self%constraints%apply_ties(self%point, self%free)
      self%pass%robust = self%robust
      if (self%solver%status /= running) return
      call self%pass%begin(merge(gather_factor, gather_misfit, self%solver%needs_factor), &
                           size(self%columns))
   end subroutine request

   subroutine answer(self)
      class(fit_task), intent(inout) :: self
      integer, parameter :: most_prior_rounds = 100
      logical :: renews_priors

      renews_priors = self%scales_priors .and. self%constraints%n_priors() > 0
      if (renews_priors .and. .not. allocated(self%solver%here)) call renew_prior_unit(self)
      call self%advance_solver()
      if (self%solver%status == running) return
      self%status = self%solver%status
      self%done = self%settings%frugal .or. .not. allocated(self%solver%here)
      if (self%done) return
      if (.not. (self%priors_settled .or. self%route%only_looks) .and. &
          self%status == converged) then
         self%prior_rounds = self%prior_rounds + 1
         if (self%prior_rounds <= most_prior_rounds) then
            call self%minimise((self%point), (self%free))
            return
         end if
         self%status = unsettled
      end if
      self%prior_rounds = 0
      call self%route%advance(self%robust, self%data, self%point, self%solver%loss, &
                              self%solver%here%noise, self%status)
      self%done = self%route%finished
      if (.not. self%done) call follow_route(self)
   end subroutine answer

   !> Each minimisation begins by weighing the priors against the data's scatter at its start.
   subroutine renew_prior_unit(self)
      type(fit_task), intent(inout) :: self
      real(dp), parameter :: steady = 1e-6_dp
      real(dp) :: unit

      if (self%pass%gathers /= gather_factor .or. .not. is_usable(self%pass)) return
      call chain_ties(self)
      unit = self%constraints%scatter_without_priors(self%point, self%free, self%pass)
      self%priors_settled = abs(unit - self%constraints%prior_unit) <= &
                            steady*unit + 32*eps*self%pass%model_norm .and. self%prior_rounds > 0
      if (.not. self%priors_settled) self%constraints%prior_unit = unit
   end subroutine renew_prior_unit

   !> Turn a factor with columns for the tied parameters into one of the free parameters alone.
   subroutine chain_ties(self)
      type(fit_task), intent(inout) :: self
      real(dp), allocatable :: chain(:, :)
      integer :: m, j

      m = size(self%free)
      if (self%pass%gathers /= gather_factor) return
      if (self%pass%factor%n_columns() == m) return
      allocate (chain(size(self%columns), m), source=0.0_dp)
      do j = 1, m
         chain(j, j) = 1
      end do
      call self%constraints%apply_ties(self%point, self%free, chain(m + 1:, :))
      call self%pass%factor%transform(chain)
   end subroutine chain_ties

   !> Complete the sweep, and give it to the solver.
   subroutine advance_solver(self)
      class(fit_task), intent(inout) :: self
      logical :: reweights

      self%sweeps = self%sweeps + 1
      call chain_ties(self)
      call self%constraints%apply_priors(self%point, self%free, self%pass)
      if (self%solver%needs_sample()) call self%data%take_sample(self%pass%sample)
      reweights = self%pass%robust%scheme /= robust_none .and. associated(self%data%residuals)
      self%solver%can_keep_weights = reweights
      if (reweights .and. .not. allocated(self%anchor)) then  ! the weights so far were plain
         allocate (self%anchor(size(self%data%residuals, kind=i8)), source=0.0_dp)
      end if
      if (reweights .and. self%pass%gathers == gather_factor) self%latest = self%data%residuals
      call self%solver%step(self%pass)
      if (self%solver%moves /= self%moves) then
         if (allocated(self%latest)) call move_alloc(self%latest, self%anchor)
         self%moves = self%solver%moves
      end if
      if (self%solver%status /= running) self%cycles = self%cycles + self%solver%cycles
      call request(self)
   end subroutine advance_solver

   !> The statistics at the point reached. It takes the solver's factor, so call it once.
   subroutine summary(self, fit)
      class(fit_task), intent(inout) :: self
      type(solution), intent(out) :: fit
      real(dp), allocatable :: chain(:, :)
      integer, allocatable :: columns(:)
      type(weighting) :: robust

      associate (here => self%solver%here)
         columns = self%free(here%movable)
         fit%values = self%point
         allocate (fit%roles(size(self%point)), source=role_fixed)
         fit%roles(self%constraints%tied) = role_tied
         fit%roles(self%free) = role_at_bound
         allocate (chain(size(self%constraints%tied), size(columns)))
         call self%constraints%apply_ties(fit%values, columns, chain)
         associate (solved => here%movable(here%resolved%kept))
            call here%resolved%factor%shift(self%solver%trial(solved) - here%values(solved))
         end associate
         ! NLLSSRR's errors are those of a plain fit with the final weights.
         if (.not. self%settings%frugal) robust = self%robust
         call summarise(here%resolved, columns, self%solver%misfit, self%errors, fit, &
                        weight_history(robust, here%moments, self%constraints%prior_width, &
                                       self%constraints%prior_unit), self%constraints%tied, chain)
         call mark_ties_to_bounds(self, fit)
      end associate
   end subroutine summary

   !> A tied parameter that follows only parameters at their bounds has no symmetric error either.
   subroutine mark_ties_to_bounds(self, fit)
      type(fit_task), intent(inout) :: self
      type(solution), intent(inout) :: fit
      integer :: k

      do k = 1, size(self%constraints%tied)
         associate (j => self%constraints%tied(k), tie => self%constraints%ties(k)%formula)
            if (fit%stderr(j) /= 0 .or. .not. tie%uses_any(fit%roles == role_at_bound)) cycle
            fit%stderr(j) = nan
            fit%uncertainty(j) = nan
         end associate
      end do
   end subroutine mark_ties_to_bounds

end module srrfit_task
