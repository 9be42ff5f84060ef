!> A fit that searches for its starts. The plain fit goes first. Then, batch after batch, the
!> nonlinear parameters are drawn, the linear ones solved for, and the best draw is fitted roughly.
!> Every other batch keeps the best minimum so far, and draws only a few parameters again.
module srrfit_search
   use srrfit_base, only: dp, i8, infinity, indices_of, is_finite, norm
   use srrfit_counts, only: no_counts, rough_counts, exact_counts
   use srrfit_draws, only: drawer, sketch_rows
   use srrfit_finds, only: find, findings
   use srrfit_linearity, only: linear_in, solve_for, linearity_test
   use srrfit_memory, only: triangles_to_round
   use srrfit_minimiser, only: no_parameters
   use srrfit_part, only: keeps_residuals, standardise
   use srrfit_ranking, only: ranker, can_rank
   use srrfit_robust, only: weighting, robust_none
   use srrfit_settings, only: solver_settings
   use srrfit_solution, only: solution
   use srrfit_status, only: remark, remark_on, warning, running, converged, bad_start, refused
   use srrfit_stepper, only: is_usable
   use srrfit_structure, only: structure_in
   use srrfit_survey, only: survey_task, is_on_a_subset, leave_out_spikes, columns_of, &
                            rows_by_x, weighted, residuals_of
   implicit none
   private
   public :: search_task

   !> As effort: never to search, and to search where a range or a formula's missing start asks.
   integer, parameter, public :: no_search = -1, search_if_needed = 0

   integer, parameter :: passing = 0, fitting_plainly = 1, testing_linearity = 2, trying = 3, &
                         fitting_roughly = 4, measuring = 5, tidying = 6, fitting_finally = 7, &
                         restoring = 8

   ! The effort was tuned on simulated fits of some fifty shapes.
   !> Draws in a batch: for each parameter drawn, at most, and the factor where there is a wave.
   integer, parameter :: draws_a_parameter = 25, most_draws = 200, wave_factor = 4
   !> Batches without an improvement, as a base and for each parameter drawn, after which the search
   !> ends: if the best fit looks right, and if it does not.
   integer, parameter :: patience(2) = [4, 3], patience_in_doubt(2) = [25, 20]
   real(dp), parameter :: some_structure = 0.7_dp  !< of what is plain: reason enough to go on
   real(dp), parameter :: most_work = 3e10_dp  !< operations: a second or two
   integer, parameter :: most_calls = 30000  !< of the user's code, whose cost is not known
   !> A rough fit ends at a step of this many standard errors, or after this many cycles.
   real(dp), parameter :: rough_step = 0.01_dp
   integer, parameter :: rough_cycles = 50
   !> Rows in a subset: at first, and if the fit that it leads to leaves structure in the whole.
   integer, parameter :: subset_rows(2) = [1000, 16000]

   !> Set as a survey_task, and any of these.
   type, extends(survey_task) :: search_task
      integer :: effort = search_if_needed  !< a positive one also draws parameters with a start
      real(dp), allocatable :: low(:), high(:)  !< a parameter with low < high is drawn from there

      integer, private :: phase = passing, size_of_subset = 0
      type(drawer), private :: draws
      type(findings), private :: found
      type(linearity_test), private :: linearity
      type(ranker), allocatable, private :: ranks
      real(dp), allocatable, private :: queue(:, :)  !< the draws of this batch that are to be tried
      type(solver_settings), private :: asked
      type(weighting), private :: asked_weights
      logical, allocatable, private :: drawn(:), solved(:), has_start(:)
      integer, allocatable, private :: order(:)  !< of drawing
      real(dp), allocatable, private :: given(:), interest(:), base(:)
      type(find), private :: candidate
      integer, private :: draws_left = 0, batches = 0, stale = 0, tidyings = 0, first_sweep = 0
      !> The plain fit, in case it wins.
      type(solution), private :: plain_result
      type(remark), allocatable, private :: plain_remarks(:)
      integer, private :: plain_status = running, plain_cycles = 0
   contains
      procedure :: start, answer, complete_request, kept_its_start, rival_values
   end type search_task

contains

   !> Begin the fit, with a search if one is due.
   subroutine start(self, values)
      class(search_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%given = values
      call self%complete_request(size(values))
      if (self%done) return
      if (.not. is_due(self)) then
         call self%long_task%start(values)
         return
      end if
      if (.not. self%finds_room(triangles_to_round, minimises=.true.)) return
      self%asked = self%settings
      self%asked_weights = self%robust
      self%whole = self%parts(1)
      call begin_on_rows(self)
   end subroutine start

   !> Fill in what the caller has left out for this many parameters, and check the ranges.
   subroutine complete_request(self, m)
      class(search_task), intent(inout) :: self
      integer, intent(in) :: m

      self%phase = passing
      self%size_of_subset = 0
      self%done = .false.
      call self%find_source()
      if (.not. allocated(self%guessed)) self%guessed = spread(.false., 1, m)
      if (.not. allocated(self%low)) allocate (self%low(m), self%high(m), source=0.0_dp)
      call check_ranges(self)
   end subroutine complete_request

   !> Whether the fit from the given values has stood, with or without a search.
   pure logical function kept_its_start(self)
      class(search_task), intent(in) :: self
      kept_its_start = self%phase == passing .or. self%found%best%is_plain_fit
   end function kept_its_start

   !> Those of the next best minimum that the search met, or none.
   pure function rival_values(self) result(values)
      class(search_task), intent(in) :: self
      real(dp), allocatable :: values(:)

      allocate (values(0))
      if (self%phase /= passing .and. self%found%rival%sound) values = self%found%rival%values
   end function rival_values

   !> A range must be finite and in order. The part of it within the bounds is searched.
   subroutine check_ranges(self)
      type(search_task), intent(inout) :: self
      integer :: j

      do j = 1, size(self%low)
         if (self%low(j) == self%high(j)) cycle
         associate (low => max(self%low(j), self%constraints%lower(j)), &
                    high => min(self%high(j), self%constraints%upper(j)))
            if (.not. (is_finite(self%high(j) - self%low(j)) .and. low <= high)) then
               call self%give_up(refused, &
                                 remark_on("the range of @ must be finite, with the lower "// &
                                                    "end first, and reach inside its bounds", j, &
                                                       size(self%low)))
               return
            end if
            self%low(j) = low
            self%high(j) = high
         end associate
      end do
   end subroutine check_ranges

   !> Choose what to draw and what to solve for, and tell whether there is anything to draw.
   logical function is_due(self)
      type(search_task), intent(inout) :: self
      logical :: ranged(size(self%given))

      ranged = self%low < self%high
      is_due = self%effort /= no_search .and. .not. self%linear .and. allocated(self%parts) .and. &
               (self%effort > 0 .or. any(ranged) .or. any(self%guessed) .and. &
                associated(self%source))
      if (is_due) is_due = size(self%parts) == 1 .and. keeps_residuals(self%parts)
      if (.not. is_due) return
      associate (free => self%constraints%free() .and. &
                 self%constraints%lower /= self%constraints%upper)
         self%has_start = .not. (self%guessed .or. ranged)
         self%solved = spread(.false., 1, size(free))
         if (associated(self%source)) then
            self%solved = linear_in(self%source%formula, self%constraints, free .and. &
                                    .not. self%has_start, free)
         end if
         self%drawn = free .and. .not. self%solved .and. (self%effort > 0 .or. .not. self%has_start)
      end associate
      is_due = any(self%drawn)
   end function is_due

   !> Make the plain fit, of a subset if the data are long.
   subroutine begin_on_rows(self)
      type(search_task), intent(inout), target :: self

      self%size_of_subset = self%size_of_subset + 1
      if (has_larger_subset(self, self%size_of_subset)) then
         self%parts(1) = self%some_rows%take(self%whole, &
                                             subset_rows(self%size_of_subset))
      end if
      self%phase = fitting_plainly
      self%forgiving = .true.
      self%guessed = .not. (self%has_start .or. self%low < self%high)
      call self%fit_task%start(self%given)
      if (self%done .and. is_on_a_subset(self)) call fit_finally(self, self%given)
   end subroutine begin_on_rows

   pure logical function has_larger_subset(self, level)
      type(search_task), intent(in) :: self
      integer, intent(in) :: level

      has_larger_subset = associated(self%source) .and. level <= size(subset_rows)
      if (has_larger_subset) has_larger_subset = .not. self%source%mixes_rows
      if (has_larger_subset) has_larger_subset = size(self%whole%y, kind=i8) > 2*subset_rows(level)
   end function has_larger_subset

   !> Take the sweep that was asked for.
   recursive subroutine answer(self)
      class(search_task), intent(inout) :: self

      select case (self%phase)
      case (passing)
         call self%long_task%answer()
      case (fitting_plainly, fitting_finally)
         call self%fit_task%answer()
         if (.not. self%done) return
         if (self%phase == fitting_plainly) then
            call take_plain_fit(self)
         else
            call conclude(self)
         end if
      case (testing_linearity)
         call self%linearity%tell(residuals_of(self))
         call test_linearity(self)
      case (trying, tidying)
         call take_trial(self)
      case (fitting_roughly)
         call self%advance_solver()
         if (self%solver%status /= running) call take_rough_fit(self)
      case (measuring)
         call take_find(self)
      case default
         self%done = .true.
         call conclude(self)
      end select
   end subroutine answer

   subroutine take_plain_fit(self)
      type(search_task), intent(inout) :: self

      if (self%status >= refused) then
         if (is_on_a_subset(self)) call fit_finally(self, self%given)
         return
      end if
      self%plain_status = self%status
      self%plain_cycles = self%cycles
      self%plain_result = self%result
      call move_alloc(self%remarks, self%plain_remarks)
      self%done = .false.
      self%tentative = .true.
      self%first_sweep = self%sweeps
      self%settings = solver_settings(max_cycles=rough_cycles, supply=self%asked%supply, &
                                      refit_tolerance=rough_step)
      call survey_rows(self)
      if (associated(self%source)) then
         call begin_batches(self)
      else
         call self%linearity%begin(self%given, self%constraints)
         call test_linearity(self)
      end if
   end subroutine take_plain_fit

   !> Put the data in use in the order of x, and learn their size.
   subroutine survey_rows(self)
      type(search_task), intent(inout) :: self
      real(dp), allocatable :: z(:)

      self%robust = weighting()
      self%counts = min(self%counts, rough_counts)
      self%rows = rows_by_x(self)
      if (self%asked_weights%scheme /= robust_none) call leave_out_spikes(self)
      z = weighted(self, self%parts(1)%y)
      self%found = findings(dof=max(1, size(z) - count(self%constraints%free())), &
                            size_of_y=norm(z), &
                            known_scatter=merge(1, 0, self%errors%absolute_sigma))
      call take_interest(self, z - sum(z)/max(1, size(z)))
      self%draws = drawer(start=self%given, low=self%low, high=self%high, n_rows=size(self%rows))
      if (associated(self%source)) self%draws%model => self%source%formula
      call self%draws%study(self%drawn)
      if (size(self%rows) > 0) call sketch(self)
   end subroutine survey_rows

   !> The running sum of what is still unexplained, by which rows are chosen.
   subroutine take_interest(self, misses)
      type(search_task), intent(inout) :: self
      real(dp), intent(in) :: misses(:)
      integer :: i

      self%interest = (misses/max(norm(misses), tiny(1.0_dp)))**2
      do i = 2, size(misses)
         self%interest(i) = self%interest(i) + self%interest(i - 1)
      end do
   end subroutine take_interest

   !> Give the drawer the ends of the data, and new rows: half anywhere, half where the fit misses.
   subroutine sketch(self)
      type(search_task), intent(inout) :: self
      real(dp), pointer, contiguous :: columns(:, :)
      real(dp) :: share
      integer :: chosen(sketch_rows), k

      do k = 1, sketch_rows
         share = self%draws%dice%uniform()
         chosen(k) = 1 + int(share*size(self%rows))
         if (mod(k, 2) == 0) chosen(k) = min(size(self%rows), 1 + count(self%interest < share))
      end do
      chosen(:2) = [1, size(self%rows)]
      chosen = self%rows(chosen)
      self%draws%y = self%parts(1)%y(chosen)
      columns => columns_of(self)
      if (associated(columns)) self%draws%sketch = columns(chosen, :)
      if (.not. allocated(self%draws%sketch)) allocate (self%draws%sketch(sketch_rows, 0))
   end subroutine sketch

   !> Without a formula, the linear parameters are found by trying them.
   subroutine test_linearity(self)
      type(search_task), intent(inout) :: self

      if (self%linearity%finished) then
         self%solved = self%linearity%linear
         self%drawn = self%drawn .and. .not. self%solved
         call begin_batches(self)
      else
         self%phase = testing_linearity
         call self%look(self%linearity%trial, no_parameters)
      end if
   end subroutine test_linearity

   !> The plain fit's minimum is the first find.
   subroutine begin_batches(self)
      type(search_task), intent(inout) :: self

      self%order = self%draws%in_order(self%drawn)
      self%batches = 0
      self%stale = 0
      self%tidyings = 0
      self%base = self%constraints%clip(self%given)
      call prepare_ranking(self)
      if (self%plain_status == bad_start) then
         call next_batch(self)
      else
         call fit_roughly(self, self%plain_result%values)
      end if
   end subroutine begin_batches

   !> The lanes know nothing of ties, of priors, or of bounds on the linear parameters.
   subroutine prepare_ranking(self)
      type(search_task), intent(inout), target :: self
      real(dp), pointer, contiguous :: columns(:, :)
      real(dp), allocatable :: weights(:)

      if (allocated(self%ranks)) deallocate (self%ranks)
      if (.not. associated(self%source)) return
      if (.not. self%source%runs_in_lanes) return
      associate (limits => self%constraints, y => self%parts(1)%y)
         if (size(limits%tied) + limits%n_priors() > 0) return
         if (any(self%solved .and. (is_finite(limits%lower) .or. is_finite(limits%upper)))) return
         weights = weighted(self, spread(1.0_dp, 1, size(y)))
         if (.not. can_rank(y(self%rows), weights)) return
         allocate (self%ranks)
         columns => columns_of(self)
         call self%ranks%take_data(self%source, self%solved, columns(self%rows, :), &
             y(self%rows), weights)
      end associate
   end subroutine prepare_ranking

   recursive subroutine next_batch(self)
      type(search_task), intent(inout) :: self
      integer :: n, k

      if (has_searched_enough(self)) then
         call tidy(self)
         return
      end if
      self%batches = self%batches + 1
      self%stale = self%stale + 1
      self%candidate = find()
      n = min(most_draws, draws_a_parameter*size(self%order))
      if (self%draws%has_waves()) n = wave_factor*n
      if (allocated(self%queue)) deallocate (self%queue)
      allocate (self%queue(size(self%given), n))
      do k = 1, n
         if (mod(n + 1 - k, sketch_rows) == 0) call sketch(self)
         self%queue(:, k) = next_draw(self)
      end do
      if (allocated(self%ranks)) self%queue = self%ranks%contenders(self%queue)
      self%draws_left = size(self%queue, 2)
      self%sweeps = self%sweeps + n - self%draws_left
      call next_trial(self)
   end subroutine next_batch

   logical function has_searched_enough(self) result(enough)
      type(search_task), intent(inout) :: self
      real(dp) :: work
      integer :: waits(2)

      waits = patience_in_doubt
      if (self%found%best%sound .and. .not. self%found%is_ambiguous()) then
         if (self%found%is_exact() .or. &
             structure_in(self%found%best%residuals) < some_structure) then
            if (.not. self%draws%is_aliased(self%found%best%values)) waits = patience
         end if
      end if
      work = real(self%sweeps - self%first_sweep, dp)/max(1, self%effort)
      if (associated(self%source)) then
         enough = work*size(self%rows)*(self%source%cost + &
                                        real(size(self%given), dp)**2) > most_work
      else
         enough = work*(1 + count(self%solved)) > most_calls
      end if
      enough = enough .or. size(self%rows) == 0 .or. size(self%order) == 0 .or. &
               self%stale/max(1, self%effort) >= waits(1) + waits(2)*size(self%order)
   end function has_searched_enough

   subroutine next_trial(self)
      type(search_task), intent(inout) :: self

      self%draws_left = self%draws_left - 1
      call try(self, trying, self%queue(:, size(self%queue, 2) - self%draws_left))
   end subroutine next_trial

   function next_draw(self) result(values)
      type(search_task), intent(inout) :: self
      real(dp) :: values(size(self%given))
      logical :: redrawn(size(values))
      integer :: k

      values = self%base
      redrawn = self%drawn
      if (mod(self%batches, 2) == 0 .and. allocated(self%found%best%values)) then
         values = self%found%best%values
         redrawn = a_few(self)
      else if (mod(self%batches, 4) == 3) then  ! keep some of the starts that were given
         do k = 1, size(values)
            if (self%has_start(k)) redrawn(k) = self%draws%dice%pick(2) == 1 .and. redrawn(k)
         end do
      end if
      do k = 1, size(self%order)
         if (redrawn(self%order(k))) call self%draws%draw(self%order(k), self%constraints, values)
      end do
      values = self%constraints%clip(values)
   end function next_draw

   !> The parameters to draw again: one, by turns for a whole batch, with those that go with it; and
   !> now and then another.
   function a_few(self) result(redrawn)
      type(search_task), intent(inout) :: self
      logical :: redrawn(size(self%given))
      integer :: j

      j = self%order(1 + mod(self%batches/2, size(self%order)))
      redrawn = .false.
      if (self%draws%dice%pick(4) > 1) redrawn = self%draws%goes_with(j)
      redrawn(j) = .true.
      j = self%order(self%draws%dice%pick(size(self%order)))
      if (self%draws%dice%pick(3) == 1) redrawn(j) = .true.
      redrawn = redrawn .and. self%drawn
   end function a_few

   !> Ask for the factor of the linear parameters, from zero, where no large terms cancel.
   subroutine try(self, phase, values)
      type(search_task), intent(inout) :: self
      integer, intent(in) :: phase
      real(dp), intent(in) :: values(:)

      self%phase = phase
      call self%look(self%constraints%clip(merge(0.0_dp, values, self%solved)), &
                     indices_of(self%solved))
   end subroutine try

   recursive subroutine take_trial(self)
      type(search_task), intent(inout) :: self
      real(dp) :: values(size(self%given)), loss

      call self%complete_sweep()
      values = self%point
      loss = infinity
      if (is_usable(self%pass)) call solve_for(self%free, self%pass, self%constraints, values, loss)
      if (self%phase == tidying) then
         call take_tidied(self, values, loss)
         return
      end if
      if (loss < self%candidate%loss) self%candidate = find(values, loss=loss)
      if (self%draws_left > 0) then
         call next_trial(self)
      else if (allocated(self%candidate%values)) then
         call fit_roughly(self, (self%candidate%values))
      else
         call next_batch(self)
      end if
   end subroutine take_trial

   subroutine fit_roughly(self, values)
      type(search_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%phase = fitting_roughly
      call self%minimise(values, indices_of(self%constraints%free()))
   end subroutine fit_roughly

   subroutine take_rough_fit(self)
      type(search_task), intent(inout) :: self

      if (self%solver%status == bad_start) then
         call next_batch(self)
         return
      end if
      self%candidate = find(self%point, loss=self%solver%loss)
      self%candidate%sound = self%solver%status == converged .and. self%solver%here%is_regular()
      ! With counts the loss here is another, which may lead out of the plain fit's valley.
      if (self%batches == 0 .and. self%counts == no_counts) then
         self%candidate%is_plain_fit = self%plain_status == converged
         self%candidate%sound = self%candidate%is_plain_fit .and. &
            .not. any(self%plain_result%undetermined)
      end if
      associate (here => self%solver%here)
         self%candidate%spreads = spread(0.0_dp, 1, size(self%point))
         self%candidate%spreads(self%free(here%movable(here%resolved%kept))) = here%resolved%spreads
         where (self%solved) self%candidate%spreads = 0
      end associate
      self%phase = measuring
      call self%look(self%candidate%values, no_parameters)
   end subroutine take_rough_fit

   subroutine take_find(self)
      type(search_task), intent(inout) :: self
      logical :: improved

      self%candidate%residuals = residuals_of(self)
      self%candidate%blemish = blemish_of(self, self%candidate%values)
      call self%found%enter(self%candidate, improved)
      if (improved) then
         self%stale = 0
         call take_interest(self, self%candidate%residuals)
      end if
      call next_batch(self)
   end subroutine take_find

   !> What counts against a minimum beside an equal one, most first: leaving the ranges and starts
   !> that were given, a frequency beyond Nyquist's, and negative widths or rates, and amplitudes.
   real(dp) function blemish_of(self, values) result(blemish)
      type(search_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      real(dp), parameter :: rank = 100  ! so that each reason outweighs those after it
      logical :: signed(size(values))
      integer :: k

      signed = self%drawn
      do k = 1, size(self%draws%anchors)
         if (self%draws%anchors(k)%is_phase) signed(self%draws%anchors(k)%parameter) = .false.
      end do
      associate (outside => max(0.0_dp, self%low - values, values - self%high))
         blemish = sum(outside/max(outside + self%high - self%low, tiny(rank)), &
                       self%low < self%high)
      end associate
      blemish = blemish + sum(abs(values - self%given)/max(abs(values) + abs(self%given), &
                                                           tiny(rank)), &
                              self%has_start .and. .not. self%solved)
      blemish = anint(rank*blemish)/rank
      blemish = rank**2*blemish + merge(1, 0, self%draws%is_aliased(values))
      blemish = rank*blemish + count(values < 0 .and. signed)
      blemish = rank*blemish + count(values < 0 .and. self%solved)
   end function blemish_of

   !> Try the best minimum with a negative parameter flipped, alone and with those that go with it,
   !> and with a phase turned by half a cycle. The linear parameters then change sign to suit.
   recursive subroutine tidy(self)
      type(search_task), intent(inout) :: self
      real(dp) :: values(size(self%given))
      integer :: j, way, k

      do while (allocated(self%found%best%values) .and. .not. self%found%best%is_plain_fit .and. &
                self%tidyings < 3*size(values))
         j = 1 + mod(self%tidyings, size(values))
         way = self%tidyings/size(values)
         self%tidyings = self%tidyings + 1
         values = self%found%best%values
         if (.not. self%drawn(j) .or. way < 2 .and. values(j) >= 0) cycle
         if (way == 0) values(j) = -values(j)
         if (way == 1) where (self%draws%goes_with(j) .and. self%drawn) values = -values
         if (way == 2) call self%draws%wrap_phases(j, 1, values)
         if (all(values == self%found%best%values)) cycle
         call try(self, tidying, values)
         return
      end do
      if (.not. allocated(self%found%best%values)) then
         call keep_plain_fit(self)
      else if (self%found%best%is_plain_fit .and. .not. is_on_a_subset(self)) then
         call keep_plain_fit(self)
      else
         values = self%found%best%values
         do k = 1, merge(0, size(values), self%found%best%is_plain_fit)
            if (self%low(k) >= self%high(k)) call self%draws%wrap_phases(k, 0, values)
         end do
         call fit_finally(self, merge(values, self%found%best%values, &
                                      values == self%constraints%clip(values)))
      end if
   end subroutine tidy

   recursive subroutine take_tidied(self, values, loss)
      type(search_task), intent(inout) :: self
      real(dp), intent(in) :: values(:), loss
      real(dp) :: blemish

      associate (best => self%found%best)
         blemish = infinity
         if (self%found%equals_best(loss)) blemish = blemish_of(self, values)
         if (blemish < best%blemish) then
            best%values = values
            best%blemish = blemish
         end if
      end associate
      call tidy(self)
   end subroutine take_tidied

   !> Its residuals have been overwritten, so they are found again.
   subroutine keep_plain_fit(self)
      type(search_task), intent(inout) :: self

      if (is_on_a_subset(self) .or. self%plain_status == bad_start) then
         call fit_finally(self, self%given)
         return
      end if
      self%phase = restoring
      self%parts(1) = self%whole
      self%status = self%plain_status
      self%cycles = self%plain_cycles
      self%result = self%plain_result
      call move_alloc(self%plain_remarks, self%remarks)
      self%robust = weighting(self%asked_weights%scheme, self%result%robust_scale)
      if (self%counts /= no_counts) self%counts = exact_counts
      self%settings = self%asked
      call self%look(self%result%values, no_parameters)
   end subroutine keep_plain_fit

   subroutine fit_finally(self, values)
      type(search_task), intent(inout) :: self
      real(dp), intent(in) :: values(:)

      self%phase = fitting_finally
      self%parts(1) = self%whole
      self%settings = self%asked
      self%robust = self%asked_weights
      self%forgiving = allocated(self%found%best%values)  ! or else the model's fault must show
      if (self%forgiving) self%guessed = .false.
      call self%fit_task%start((values))
   end subroutine fit_finally

   !> Say what is doubtful about the result, unless a larger subset may yet do better.
   subroutine conclude(self)
      type(search_task), intent(inout) :: self
      logical :: structured

      if (self%status >= bad_start) return
      self%result%searched = .true.
      if (self%status /= converged) return
      structured = structure_left(self) > 1 .and. .not. self%found%is_exact()
      if (structured .and. has_larger_subset(self, self%size_of_subset)) then
         if (structure_in(self%found%best%residuals) < 1 .and. self%size_of_subset == 1) then
            call search_more_rows(self)
            return
         end if
      end if
      if (structured) call self%add_remark(warning("search_in_doubt"))
      if (self%found%is_ambiguous() .and. &
          .not. structured) call self%add_remark(warning("rival_minimum"))
   end subroutine conclude

   !> Sorting long data would take longer than their fit, so they are taken as they come, beside
   !> the subset in the order of x.
   real(dp) function structure_left(self) result(score)
      type(search_task), intent(inout) :: self
      real(dp), allocatable :: z(:)
      integer(i8) :: n

      score = 0
      if (.not. allocated(self%found%best%residuals)) return
      if (.not. has_larger_subset(self, self%size_of_subset)) then
         self%rows = rows_by_x(self)
         score = structure_in(residuals_of(self))
         return
      end if
      score = structure_in(self%found%best%residuals)
      if (score > 1 .or. self%counts /= no_counts) return
      call standardise(self%parts, z, n)
      score = structure_in(z(:n))
   end function structure_left

   !> The subset fits where the whole does not, so it has missed a narrow feature.
   subroutine search_more_rows(self)
      type(search_task), intent(inout) :: self

      self%settings = self%asked
      self%robust = self%asked_weights
      call begin_on_rows(self)
   end subroutine search_more_rows

end module srrfit_search
