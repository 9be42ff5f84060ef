!> A fit that searches for its starts. The plain fit goes first. Then, batch after batch, the
!> nonlinear parameters are drawn, the linear ones solved for, and the best draw is fitted roughly.
!> Every other batch keeps the best minimum so far, and draws only a few parameters again. If the
!> result is in doubt, scouts propose more starts. Last, the best is tidied into its physical form.
module srrfit_search
   use srrfit_base, only: dp, infinity, indices_of, is_finite
   use srrfit_builder, only: build
   use srrfit_counts, only: no_counts, exact_counts
   use srrfit_doubts, only: subset_rows, few_votes, is_poor, has_searched_enough, is_in_doubt, &
      misses_sigma, look_for_twin, has_rival, structure_left, has_larger_subset
   use srrfit_draws, only: sketch_rows, interest_in
   use srrfit_finds, only: find, slight
   use srrfit_ground, only: trial
   use srrfit_linearity, only: solve_for, linearity_test
   use srrfit_memory, only: triangles_to_round
   use srrfit_minimiser, only: no_parameters
   use srrfit_preference, only: preference
   use srrfit_robust, only: weighting
   use srrfit_scouts, only: hop, grow, unfold
   use srrfit_search_state, only: search_state, no_search, search_if_needed, is_due, has_graph, &
      has_rates, &
      is_hopeless, survey_rows, sketch, prepare_ranking, next_draw, lay_out_site, &
      with_terms_in_order
   use srrfit_settings, only: solver_settings
   use srrfit_shooting, only: shoot
   use srrfit_solution, only: solution
   use srrfit_status, only: remark, remark_on, warning, doubt_of, running, converged, bad_start, &
      refused
   use srrfit_stepper, only: is_usable
   use srrfit_structure, only: structure_in
   use srrfit_survey, only: is_on_a_subset, residuals_of
   use srrfit_terms, only: most_alike
   implicit none
   private
   public :: search_task, no_search, search_if_needed

   integer, parameter :: passing = 0, fitting_plainly = 1, testing_linearity = 2, trying = 3, &
                         fitting_roughly = 4, measuring = 5, tidying = 6, fitting_finally = 7, &
                         restoring = 8

   ! The effort was tuned on simulated fits of some fifty shapes.
   !> Draws in a batch: for each parameter drawn, at most, and the factor where there is a wave.
   integer, parameter :: draws_a_parameter = 25, most_draws = 200, wave_factor = 4
   !> The scouts go out in turn, and again as long as one of them has found better.
   integer, parameter :: building = 0, hopping = 1, shooting = -1, n_scouts = 3, most_rounds = 7, &
                         idle_rounds = 4
   integer, parameter :: hops_a_parameter = 6
   integer, parameter :: many_votes = 15  !< for undetermined values: the model is to blame
   integer, parameter :: most_to_swap = 4  !< parameters, in the hunt for a twin
   !> A rough fit ends at a step of this many standard errors, or after this many cycles.
   real(dp), parameter :: rough_step = 0.01_dp
   integer, parameter :: rough_cycles = 50

   !> Set as a search_state.
   type, extends(search_state) :: search_task
      integer, private :: phase = passing
      type(linearity_test), private :: linearity
      real(dp), allocatable, private :: queue(:, :)  !< the draws of this batch that are to be tried
      type(solver_settings), private :: asked
      logical, private :: has_drawn = .false., awaits_guide = .false., has_unfolded = .false.
      integer, private :: votes = 0  !< of the next find
      integer, private :: last_gain = 0, swaps = 0
      integer, private :: draws_left = 0, tidyings = 0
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
      if (is_hopeless(self)) self%settings%max_cycles = 1
      call self%fit_task%start(self%given)
      if (self%done .and. is_on_a_subset(self)) call fit_finally(self, self%given)
   end subroutine begin_on_rows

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
      if (self%is_unasked .and. self%status == converged) then
         if (.not. is_poor(self)) then
            self%phase = passing
            return
         end if
      end if
      self%plain_status = merge(bad_start, self%status, is_hopeless(self))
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
      self%scouts_sent = 0
      self%last_gain = 0
      self%swaps = 0
      self%votes = 1
      self%twin = find()
      self%has_drawn = is_hopeless(self) .or. has_rates(self)
      self%has_unfolded = .false.
      self%awaits_guide = allocated(self%guide)
      if (allocated(self%site)) deallocate (self%site)
      self%prefers = preference(given=self%given, low=self%low, high=self%high, &
                                own_start=self%has_start, drawn=self%drawn, solved=self%solved, &
                                cyclic=self%draws%are_cyclic())
      if (allocated(self%guide)) self%prefers%guide = self%guide
      if (allocated(self%is_borrowed)) self%prefers%own_start = self%has_start .and. &
         .not. self%is_borrowed
      self%base = self%constraints%clip(self%given)
      call prepare_ranking(self)
      if (self%plain_status == bad_start) then
         call next_batch(self)
      else
         call fit_roughly(self, self%plain_result%values)
      end if
   end subroutine begin_batches

   recursive subroutine next_batch(self)
      type(search_task), intent(inout) :: self
      integer :: n, k

      self%votes = 0
      if (self%awaits_guide) then
         self%awaits_guide = .false.
         self%batches = -1  ! which tells it from the plain fit
         call fit_roughly(self, merge(self%guide, self%base, self%drawn .or. self%solved))
         return
      end if
      self%batches = max(0, self%batches)
      if (.not. self%has_drawn) self%has_drawn = has_searched_enough(self)
      if (self%has_drawn .or. self%is_crowded .and. self%scouts_sent == 0) then
         call send_scout(self)
         return
      end if
      self%batches = self%batches + 1
      self%votes = mod(self%batches, 2)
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

   !> Fit the next scout's proposal. When there is none, go on to the equal minima.
   recursive subroutine send_scout(self)
      type(search_task), intent(inout), target :: self
      real(dp), parameter :: places(*) = [0.0_dp, 0.5_dp, 0.25_dp, 1.0_dp, 0.75_dp]
      integer, parameter :: polarities(*) = [1, 0, 1, -1, 0]
      type(trial) :: proposal
      real(dp), allocatable :: values(:)
      integer :: round, idle, scout
      logical :: is_settled

      do while (has_graph(self) .and. size(self%rows) > count(self%constraints%free()))
         round = self%scouts_sent/n_scouts
         idle = (self%scouts_sent - self%last_gain)/n_scouts
         if (self%scouts_sent > merge(1, 0, has_rates(self)) .or. &
             .not. (self%is_crowded .or. has_rates(self))) then
            if (.not. is_in_doubt(self)) exit
         end if
         if (round >= most_rounds*max(1, self%effort)) exit
         is_settled = self%found%is_agreed() .or. &
                      self%found%votes >= many_votes .and. .not. self%found%best%sound
         if (idle >= merge(1, idle_rounds, is_settled)*max(1, self%effort)) exit
         call lay_out_site(self)
         values = self%base
         if (self%found%best%sound .and. mod(round, 2) == 1) values = self%found%best%values
         proposal = trial()
         scout = merge(shooting, mod(self%scouts_sent, n_scouts), has_rates(self))
         select case (scout)
         case (shooting)
            proposal = shoot(self%site, self%base, self%scouts_sent)
         case (building)
            if (size(self%terms) > 1) proposal = build(self%site, self%terms, values, &
                                                       polarities(1 + mod(round, size(polarities))))
         case (hopping)
            call self%site%take_rows((self%site%x), (self%site%y), (self%site%sigma))
            if (.not. self%is_crowded) proposal = hop(self%site, values, &
                                                      hops_a_parameter*count(self%drawn))
         case default
            if (.not. (self%is_crowded .or. self%source%mixes_rows)) proposal = grow(self%site, &
               values, &
                                                       places(1 + mod(round, size(places))))
         end select
         self%scouts_sent = self%scouts_sent + 1
         if (.not. is_finite(proposal%loss)) cycle
         ! Terms are added in much the same way each time, so it proves little if those fits agree.
         self%votes = merge(0, 1, scout == building)
         self%batches = max(1, self%batches)
         call fit_roughly(self, proposal%values)
         return
      end do
      self%has_drawn = .true.
      call try_images(self)
   end subroutine send_scout

   !> Look for equal minima: at a lower frequency, and with two rates or sizes exchanged.
   recursive subroutine try_images(self)
      type(search_task), intent(inout), target :: self
      type(trial) :: lower
      real(dp), allocatable :: values(:)
      integer, allocatable :: sizes(:)
      integer :: pair(2)

      self%batches = max(1, self%batches)
      if (.not. (has_graph(self) .and. self%found%best%sound)) then
         call tidy(self)
         return
      end if
      if (.not. self%has_unfolded) then
         self%has_unfolded = .true.
         if (self%draws%pace_of(self%found%best%values) > 0.5_dp) then
            call lay_out_site(self)
            lower = unfold(self%site, self%found%best%values)
            call fit_roughly(self, lower%values)
            return
         end if
      end if
      sizes = indices_of(self%drawn .and. self%draws%are_rates() .and. .not. self%prefers%own_start)
      if (size(sizes) > most_to_swap .or. allocated(self%twin%values)) sizes = [integer ::]
      do while (self%swaps < size(sizes)**2)
         pair = sizes([1 + self%swaps/size(sizes), 1 + mod(self%swaps, size(sizes))])
         self%swaps = self%swaps + 1
         if (pair(1) >= pair(2)) cycle
         if (most_alike(self%source%formula, self%drawn) > 1) exit
         values = self%found%best%values
         values(pair) = values(pair(2:1:-1))
         call fit_roughly(self, self%constraints%clip(values))
         return
      end do
      call tidy(self)
   end subroutine try_images

   subroutine next_trial(self)
      type(search_task), intent(inout) :: self

      self%draws_left = self%draws_left - 1
      call try(self, trying, self%queue(:, size(self%queue, 2) - self%draws_left))
   end subroutine next_trial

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
         self%margins = 1e-3_dp*abs(self%point) + &
                        0.3_dp*self%candidate%spreads*self%solver%loss/sqrt(self%found%dof)
         where (self%solved) self%candidate%spreads = 0
      end associate
      self%phase = measuring
      call self%look(self%candidate%values, no_parameters)
   end subroutine take_rough_fit

   subroutine take_find(self)
      type(search_task), intent(inout) :: self
      logical :: improved

      self%candidate%residuals = residuals_of(self)
      self%candidate%blemish = self%prefers%blemish_of(self%candidate%values, self%draws)
      self%candidate%votes = self%votes
      call look_for_twin(self)
      call self%found%enter(self%candidate, improved)
      if (improved) then
         self%stale = 0
         self%last_gain = self%scouts_sent
         self%interest = interest_in(self%candidate%residuals)
      end if
      call next_batch(self)
   end subroutine take_find

   !> Try the best minimum with a negative parameter flipped, alone and with those that go with it,
   !> and with a phase turned by half a cycle. The linear parameters then change sign to suit.
   recursive subroutine tidy(self)
      type(search_task), intent(inout) :: self
      real(dp) :: values(size(self%given))
      integer :: j, way, k

      do while (allocated(self%found%best%values) .and. self%tidyings < 3*size(values))
         j = 1 + mod(self%tidyings, size(values))
         way = self%tidyings/size(values)
         self%tidyings = self%tidyings + 1
         values = self%found%best%values
         if (.not. self%drawn(j) .or. way < 2 .and. values(j) >= 0) cycle
         if (self%found%best%is_plain_fit .and. self%prefers%own_start(j)) cycle
         if (way == 0) values(j) = -values(j)
         if (way == 1) where (self%draws%goes_with(j) .and. self%drawn) values = -values
         if (way == 2) call self%draws%wrap_phases(j, 1, values)
         if (all(values == self%found%best%values)) cycle
         call try(self, tidying, values)
         return
      end do
      if (.not. allocated(self%found%best%values)) then
         call keep_plain_fit(self)
         return
      end if
      if (self%tidyings == 3*size(values)) then
         self%tidyings = self%tidyings + 1
         values = with_terms_in_order(self)
         if (any(values /= self%found%best%values)) then
            call try(self, tidying, values)
            return
         end if
      end if
      associate (best => self%found%best)
         values = best%values
         do k = 1, size(values)
            if (best%is_plain_fit .and. self%prefers%own_start(k)) cycle
            if (self%low(k) >= self%high(k)) call self%draws%wrap_phases(k, 0, values)
         end do
         values = merge(values, best%values, values == self%constraints%clip(values))
         best%is_plain_fit = best%is_plain_fit .and. all(values == best%values)
      end associate
      if (self%found%best%is_plain_fit .and. .not. is_on_a_subset(self)) then
         call keep_plain_fit(self)
      else
         call fit_finally(self, values)
      end if
   end subroutine tidy

   recursive subroutine take_tidied(self, values, loss)
      type(search_task), intent(inout) :: self
      real(dp), intent(in) :: values(:), loss
      real(dp) :: blemish

      associate (best => self%found%best)
         blemish = infinity
         if (self%found%equals_best(loss)) blemish = self%prefers%blemish_of(values, self%draws)
         if (blemish < best%blemish + merge(slight, -slight, self%tidyings > 3*size(values))) then
            best%is_plain_fit = .false.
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
      logical :: structured, is_poor_fit

      if (self%status >= bad_start) return
      self%result%searched = .true.
      if (self%status /= converged) then
         if (self%is_unasked) self%remarks(1)%text = self%remarks(1)%text// &
            " (the missing starts were 1, and a short search found none better)"
         return
      end if
      structured = structure_left(self) > 1 .and. .not. self%found%is_exact()
      if (structured .and. has_larger_subset(self, self%size_of_subset)) then
         if (structure_in(self%found%best%residuals) < 1 .and. self%size_of_subset == 1) then
            call search_more_rows(self)
            return
         end if
      end if
      is_poor_fit = structured .or. misses_sigma(self) .and. .not. self%found%is_exact()
      self%result%is_model_at_fault = is_poor_fit .and. self%found%is_agreed()
      if (self%is_unasked .and. self%found%best%is_plain_fit .and. &
         .not. self%found%is_agreed()) then
         if (any(self%drawn) .and. (structured .or. self%found%votes < few_votes)) then
            call self%add_remark(warning("started_at_one"))
         end if
      else if (is_poor_fit .and. .not. self%found%is_agreed()) then
         call self%add_remark(doubt_of(structured))
      else if (has_rival(self) .and. .not. structured) then
         call self%add_remark(warning("rival_minimum"))
      else if (self%found%has_best_curve(self%twin) .and. &
               aint(self%twin%blemish) == aint(self%found%best%blemish)) then
         call self%add_remark(self%prefers%twin_warning(self%result%values, self%twin%values))
      end if
   end subroutine conclude

   !> The subset fits where the whole does not, so it has missed a narrow feature.
   subroutine search_more_rows(self)
      type(search_task), intent(inout) :: self

      self%settings = self%asked
      self%robust = self%asked_weights
      call begin_on_rows(self)
   end subroutine search_more_rows

end module srrfit_search
