!> A whole fit, by reverse communication. While the task is not done, sweep the data at point with
!> the derivatives in columns, gathering what pass asks for, and call answer.
module srrfit_task
   use srrfit_base, only: dp, i8, eps, indices_of, is_finite
   use srrfit_constraints, only: constraints
   use srrfit_robust, only: weighting, median_scale, robust_none, robust_huber, robust_bisquare
   use srrfit_solution, only: solution, error_model, summarise, role_fixed, role_tied, role_at_bound
   use srrfit_solver, only: solver, solver_settings, running, converged, out_of_cycles
   use srrfit_source, only: observations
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

      logical :: done = .false.
      real(dp), allocatable :: point(:)
      integer, allocatable :: columns(:)
      type(sweep) :: pass

      integer :: status = running, cycles = 0, sweeps = 0
      integer, allocatable :: free(:)
      type(solver) :: solver
      integer :: scheme = robust_none  !< the one asked for; robust is the one in force
      integer :: reweightings = 0
      real(dp) :: last_scale = 0, last_miss = 0
   contains
      procedure :: start, answer, minimise, advance_solver, summary
   end type fit_task

contains

   subroutine start(self, values)
      class(fit_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%scheme = self%robust%scheme
      ! A scale needs residuals, and Watson's weights are flat far from the data, so least squares
      ! goes first. NLLSSRR's callers choose this for themselves.
      if (.not. self%settings%frugal) self%robust%scheme = robust_none
      call self%minimise(values, indices_of(self%constraints%free()))
   end subroutine start

   !> Begin to fit these parameters. With none, this evaluates the model.
   subroutine minimise(self, values, free)
      class(fit_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: free(:)

      self%point = values
      self%free = free
      self%columns = free
      ! Differences move the tied parameters along, and so need no chain rule.
      if (.not. self%settings%by_differences) self%columns = [free, self%constraints%tied]
      call self%solver%begin(self%settings, self%point(free), self%constraints%lower(free), &
                             self%constraints%upper(free))
      call request(self)
   end subroutine minimise

   subroutine request(self)
      type(fit_task), intent(inout) :: self

      self%point(self%free) = self%solver%trial
      call self%constraints%apply_ties(self%point, self%free)
      self%pass%robust = self%robust
      if (self%solver%status /= running) return
      call self%pass%begin(merge(gather_factor, gather_misfit, self%solver%needs_factor), &
                           size(self%columns))
   end subroutine request

   subroutine answer(self)
      class(fit_task), intent(inout) :: self

      call self%advance_solver()
      if (self%solver%status == running) return
      self%status = self%solver%status
      self%done = self%status /= converged .and. self%robust%scheme == self%scheme &
                  .or. .not. allocated(self%solver%here)
      if (.not. self%done) call reweight(self)
   end subroutine answer

   !> Turn the sweep into one of the free parameters alone, and give it to the solver.
   subroutine advance_solver(self)
      class(fit_task), intent(inout) :: self
      real(dp), allocatable :: chain(:, :)
      integer :: m, j

      m = size(self%free)
      self%sweeps = self%sweeps + 1
      if (self%pass%gathers == gather_factor .and. size(self%columns) > m) then
         allocate (chain(size(self%columns), m), source=0.0_dp)
         do j = 1, m
            chain(j, j) = 1
         end do
         call self%constraints%apply_ties(self%point, self%free, chain(m + 1:, :))
         call self%pass%factor%transform(chain)
      end if
      call self%constraints%apply_priors(self%point, self%free, self%pass)
      call self%solver%step(self%pass)
      if (self%solver%status /= running) self%cycles = self%cycles + self%solver%cycles
      call request(self)
   end subroutine advance_solver

   !> After a minimisation, renew the robust scale and go on, until the scale stands still.
   !> Bisquare has local minima, so it starts from Huber's solution.
   subroutine reweight(self)
      type(fit_task), intent(inout) :: self
      real(dp) :: scale, miss, weight

      if (self%scheme == robust_huber .or. self%scheme == robust_bisquare) then
         scale = max(residual_scale(self%data), 16*self%solver%here%noise, tiny(scale)/eps)
         miss = scale - self%robust%scale
         if (self%robust%scheme == robust_none) then
            self%robust%scheme = robust_huber
            miss = 0
         else if (abs(miss) <= 1e-8_dp*scale + 32*self%solver%here%noise .or. &
                  self%robust%scheme /= self%scheme .and. abs(miss) <= 0.01_dp*scale) then
            self%done = self%robust%scheme == self%scheme
            if (self%done) return
            self%robust%scheme = self%scheme
            miss = 0
         else if (self%last_miss /= 0 .and. miss /= self%last_miss) then  ! the secant method
            weight = (self%robust%scale - self%last_scale)/(self%last_miss - miss)
            scale = max(0.1_dp*scale, self%robust%scale + max(0.1_dp, min(10.0_dp, weight))*miss)
         end if
         self%reweightings = self%reweightings + 1
         self%done = self%reweightings > 300
         if (self%done) self%status = out_of_cycles
         if (self%done) return
         self%last_scale = self%robust%scale
         self%last_miss = miss
         self%robust%scale = scale
      else
         self%done = self%robust%scheme == self%scheme
         if (self%done) return
         self%robust%scheme = self%scheme
      end if
      call self%minimise((self%point), (self%free))
   end subroutine reweight

   real(dp) function residual_scale(data)
      type(observations), intent(in) :: data
      real(dp), allocatable :: z(:)

      if (size(data%sigma, kind=i8) == 1) then
         z = data%residuals/data%sigma(1)
      else
         z = pack(data%residuals/data%sigma, is_finite(data%sigma))
      end if
      residual_scale = median_scale(z)
   end function residual_scale

   !> The statistics at the point reached. It takes the solver's factor, so call it once.
   subroutine summary(self, fit)
      class(fit_task), intent(inout) :: self
      type(solution), intent(out) :: fit
      real(dp), allocatable :: chain(:, :)
      integer, allocatable :: columns(:)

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
         call summarise(here%resolved, columns, self%solver%misfit, self%constraints%n_priors(), &
                        self%errors, fit, self%constraints%tied, chain)
      end associate
   end subroutine summary

end module srrfit_task
