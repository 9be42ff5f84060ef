!> A formula with its own copy of some data, on which starts are drawn and fitted roughly without
!> any help from the caller. It knows nothing of priors, counts or robust weights.
module srrfit_ground
   use srrfit_base, only: dp, infinity, indices_of, is_finite, norm
   use srrfit_constraints, only: constraints
   use srrfit_draws, only: drawer, sketch_rows, interest_in
   use srrfit_formula, only: formula
   use srrfit_formula_source, only: formula_source
   use srrfit_minimiser, only: minimiser
   use srrfit_settings, only: solver_settings, solver_policy
   use srrfit_status, only: running, bad_start
   use srrfit_terms, only: edit
   use srrfit_tones, only: tones_in, finest_step
   implicit none
   private
   public :: ground, trial, orthonormalise

   real(dp), parameter :: rough_noise = 1e-6_dp  !< from point to point, in a rough integration

   type, extends(minimiser) :: descent
   contains
      procedure :: answer
   end type descent

   !> A point and what is known of it.
   type :: trial
      real(dp), allocatable :: values(:)
      real(dp), allocatable :: misses(:)  !< weighted
      real(dp), allocatable :: spreads(:)  !< errors over s, or infinity
      real(dp) :: loss = infinity
   end type trial

   !> It must stay where it is while it is in use.
   type :: ground
      type(formula) :: model  !< with its ties written out
      type(constraints) :: limits
      type(drawer) :: draws
      logical, allocatable :: drawn(:), solved(:)
      real(dp), allocatable :: x(:, :), y(:), sigma(:)
      real(dp) :: work = 0  !< operations so far
      real(dp), allocatable, private :: interest(:)
   contains
      procedure :: lay_out, take_rows, source_of, descend, evaluate, attend_to, sketch, scaling_of
   end type ground

contains

   !> Take the sweep that was asked for.
   subroutine answer(self)
      class(descent), intent(inout) :: self
      call self%advance_solver()
   end subroutine answer

   !> The drawer gives the starts and ranges, and its dice go on from where they were.
   subroutine lay_out(self, model, limits, draws, drawn, solved)
      class(ground), intent(out), target :: self
      type(formula), intent(in) :: model
      type(constraints), intent(in) :: limits
      type(drawer), intent(in) :: draws
      logical, intent(in) :: drawn(:), solved(:)
      type(formula_source) :: untied

      call edit(model, untied, limits=limits)
      self%model = untied%formula
      call self%limits%release_all(size(drawn))
      self%limits%fixed = .not. limits%free() .or. limits%lower == limits%upper
      self%limits%lower = limits%lower
      self%limits%upper = limits%upper
      self%drawn = drawn
      self%solved = solved
      self%draws = drawer(dice=draws%dice, start=draws%start, low=draws%low, high=draws%high, &
                          is_keen=.true.)
      self%draws%model => self%model
      call self%draws%study(drawn)
   end subroutine lay_out

   !> The rows should be in the order of x.
   subroutine take_rows(self, x, y, sigma)
      class(ground), intent(inout) :: self
      real(dp), intent(in) :: x(:, :), y(:), sigma(:)

      self%x = x
      self%y = y
      self%sigma = sigma
      self%draws%n_rows = size(y)
      if (self%draws%wave_column > 0) self%draws%step = finest_step(x(:, self%draws%wave_column))
      if (allocated(self%model%rates)) then
         if (.not. allocated(self%draws%scales)) allocate (self%draws%scales)
         call self%draws%scales%survey(self%model, x, y)
      end if
      call self%attend_to((y - sum(y/sigma**2)/sum(1/sigma**2))/sigma)
   end subroutine take_rows

   !> Let the draws favour the places, and the frequencies, that are in these weighted misses.
   subroutine attend_to(self, misses)
      class(ground), intent(inout) :: self
      real(dp), intent(in) :: misses(:)

      self%interest = interest_in(misses)
      if (self%draws%wave_column > 0) then
         self%draws%tones = tones_in(self%x(:, self%draws%wave_column), misses, &
                                     minval(self%sigma)/self%sigma)
      end if
      call self%sketch()
   end subroutine attend_to

   !> Give the drawer new rows.
   subroutine sketch(self)
      class(ground), intent(inout) :: self
      integer :: rows(sketch_rows)

      rows = self%draws%rows_to_sketch(self%interest)
      self%draws%y = self%y(rows)
      self%draws%sketch = self%x(rows, :)
   end subroutine sketch

   !> The formula on these rows: without some nodes, or in the logarithms of some parameters.
   subroutine source_of(self, source, without, in_logs)
      class(ground), intent(in), target :: self
      type(formula_source), intent(out) :: source
      integer, intent(in), optional :: without(:)
      logical, intent(in), optional :: in_logs(:)

      call edit(self%model, source, without, in_logs)
      call source%read_from(self%x)
      source%is_rough = .true.
      if (allocated(self%model%rates)) source%value_noise = rough_noise
   end subroutine source_of

   !> A source's weighted values, and its weighted derivatives by these parameters.
   subroutine evaluate(self, source, values, columns, model, slopes)
      class(ground), intent(inout) :: self
      type(formula_source), intent(inout) :: source
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: columns(:)
      real(dp), allocatable, intent(out) :: model(:), slopes(:, :)
      integer :: j

      allocate (model(size(self%y)), slopes(size(self%y), size(columns)))
      if (size(columns) > 0) call source%tabulate(values, columns, model, slopes)
      if (size(columns) == 0) call source%tabulate(values, columns, model)
      model = model/self%sigma
      do j = 1, size(columns)
         slopes(:, j) = slopes(:, j)/self%sigma
      end do
   end subroutine evaluate

   !> Fit the moving parameters roughly. Those that are chosen, and positive, go by their
   !> logarithms, in which they can cross decades but not zero.
   type(trial) function descend(self, values, moving, cycles, in_logs, without) result(found)
      class(ground), intent(inout), target :: self
      real(dp), intent(in) :: values(:)
      logical, intent(in) :: moving(:), in_logs(:)
      integer, intent(in) :: cycles
      integer, intent(in), optional :: without(:)
      real(dp), parameter :: rough_step = 0.03_dp  ! in standard errors
      type(descent) :: fit
      type(formula_source), target :: source
      real(dp), allocatable, target :: residuals(:)
      real(dp), allocatable :: model(:), slopes(:, :)
      real(dp) :: start(size(values))
      logical :: logs(size(values))

      start = self%limits%clip(values)
      found%values = start
      logs = in_logs .and. moving .and. start > 0
      call self%source_of(source, without, logs)
      fit%constraints = self%limits
      where (logs)
         start = log(start)
         fit%constraints%upper = log(self%limits%upper)
         fit%constraints%lower = merge(log(max(self%limits%lower, tiny(start))), -infinity, &
                                       self%limits%lower > 0)
      end where
      allocate (fit%parts(1), residuals(size(self%y)))
      fit%parts(1)%y => self%y
      fit%parts(1)%noise%sigma => self%sigma
      fit%parts(1)%residuals => residuals
      fit%parts(1)%source => source
      fit%settings = solver_settings(max_cycles=cycles, refit_tolerance=rough_step, &
                                     policy=solver_policy(explores=.false.))
      allocate (found%spreads(size(values)), source=infinity)
      if (any(moving)) then
         call fit%minimise(start, indices_of(moving))
         do while (fit%solver%status == running)
            call fit%sweep_alone()
         end do
         self%work = self%work + real(fit%sweeps, dp)*size(self%y)*(source%cost + count(moving)**2)
         if (fit%solver%status == bad_start) return
         start = fit%point
         associate (here => fit%solver%here)
            if (allocated(here%resolved%spreads)) then
               found%spreads(fit%free(here%movable(here%resolved%kept))) = here%resolved%spreads
            end if
         end associate
      end if
      found%values = start
      where (logs) found%values = exp(start)
      where (logs) found%spreads = found%spreads*found%values
      call self%evaluate(source, start, [integer ::], model, slopes)
      found%misses = self%y/self%sigma - model
      if (all(is_finite(found%misses)) .and. all(is_finite(found%values))) then
         found%loss = norm(found%misses)
      end if
   end function descend

   !> Powers of a factor by which to multiply these parameters, so that what they add to the source
   !> is multiplied by it. For R/(1 + R*C*x) they are 1 and -1. All are 0 if there is no such way.
   function scaling_of(self, source, values, own, beside) result(powers)
      class(ground), intent(inout) :: self
      type(formula_source), intent(inout) :: source
      real(dp), intent(in) :: values(:), beside(:)
      integer, intent(in) :: own(:)
      real(dp) :: powers(size(own)), scaled(size(values))
      real(dp), allocatable :: model(:), doubled(:), slopes(:, :), triangle(:, :)
      integer :: j

      call self%evaluate(source, values, own, model, slopes)
      model = model - beside
      call orthonormalise(slopes, triangle)
      powers = matmul(model, slopes)
      do j = size(own), 1, -1
         if (triangle(j, j) > 0) powers(j) = (powers(j) - &
            dot_product(triangle(j, j + 1:), powers(j + 1:)))/triangle(j, j)
      end do
      powers = anint(2*powers/values(own))/2
      where (.not. abs(powers) <= 4) powers = 0
      scaled = values
      scaled(own) = values(own)*2**powers
      call self%evaluate(source, scaled, [integer ::], doubled, slopes)
      if (.not. norm(doubled - beside - 2*model) < 1e-9_dp*norm(model)) powers = 0
   end function scaling_of

   !> By Gram and Schmidt. A column that is not finite, or depends on the others, becomes zero.
   pure subroutine orthonormalise(columns, triangle)
      real(dp), intent(inout), contiguous :: columns(:, :)
      real(dp), allocatable, intent(out) :: triangle(:, :)
      real(dp), parameter :: dependent = 1e-7_dp
      real(dp) :: length, shares(size(columns, 2))
      integer :: j, pass

      allocate (triangle(size(columns, 2), size(columns, 2)), source=0.0_dp)
      do j = 1, size(columns, 2)
         length = norm(columns(:, j))
         do pass = 1, merge(2, 0, j > 1)
            shares(:j - 1) = matmul(columns(:, j), columns(:, :j - 1))
            columns(:, j) = columns(:, j) - matmul(columns(:, :j - 1), shares(:j - 1))
            triangle(:j - 1, j) = triangle(:j - 1, j) + shares(:j - 1)
         end do
         if (norm(columns(:, j)) > dependent*length .and. is_finite(length)) then
            triangle(j, j) = norm(columns(:, j))
            columns(:, j) = columns(:, j)/triangle(j, j)
         else
            triangle(:, j) = 0
            columns(:, j) = 0
         end if
      end do
   end subroutine orthonormalise

end module srrfit_ground
