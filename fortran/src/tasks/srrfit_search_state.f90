!> What a search for starts knows: which parameters it draws, on which rows, and what it has found.
module srrfit_search_state
   use srrfit_anchors, only: line_widths
   use srrfit_base, only: dp, infinity, is_finite, norm
   use srrfit_counts, only: rough_counts
   use srrfit_draws, only: drawer, sketch_rows, interest_in
   use srrfit_finds, only: find, findings
   use srrfit_formula_source, only: formula_source
   use srrfit_ground, only: ground
   use srrfit_linearity, only: linear_in
   use srrfit_part, only: keeps_residuals
   use srrfit_preference, only: preference
   use srrfit_ranking, only: ranker, can_rank
   use srrfit_robust, only: weighting, robust_none
   use srrfit_settings, only: from_values, from_derivatives
   use srrfit_survey, only: survey_task, leave_out_spikes, columns_of, rows_by_x, weighted
   use srrfit_terms, only: term, terms_of, most_alike, in_order
   use srrfit_tones, only: finest_step
   implicit none
   private
   public :: search_state, is_due, has_graph, has_rates, is_hopeless, variation_of, survey_rows, &
      sketch, prepare_ranking, next_draw, lay_out_site, with_terms_in_order

   !> As effort: never to search, and to search where a range or a formula's missing start asks.
   integer, parameter, public :: no_search = -1, search_if_needed = 0
   integer, parameter :: crowd = 5  !< terms that are alike: with so many, plain draws are hopeless

   !> Set as a survey_task, and any of the first four.
   type, extends(survey_task) :: search_state
      integer :: effort = search_if_needed  !< a positive one also draws parameters with a start
      real(dp), allocatable :: low(:), high(:)  !< a parameter with low < high is drawn from there
      !> Of equal minima, the one nearest to these values is taken.
      real(dp), allocatable :: guide(:)
      !> Starts that a search has made, and which say nothing of the minimum that the caller wants.
      logical, allocatable :: is_borrowed(:)

      type(drawer) :: draws
      type(findings) :: found
      type(ranker), allocatable :: ranks
      type(weighting) :: asked_weights
      logical, allocatable :: drawn(:), solved(:), has_start(:)
      integer, allocatable :: order(:)  !< of drawing
      real(dp), allocatable :: given(:), interest(:), base(:)
      type(find) :: candidate, twin
      type(preference) :: prefers
      type(term), allocatable :: terms(:)
      type(ground), allocatable :: site
      real(dp), allocatable :: margins(:)  !< within which a rough fit finds the values
      logical :: is_crowded = .false.  !< the formula has many terms that are alike
      logical :: is_unasked = .false.  !< only a poor plain fit can lead to the search
      integer :: size_of_subset = 0, scouts_sent = 0, batches = 0, stale = 0, first_sweep = 0
   end type search_state

contains

   !> Choose what to draw and what to solve for, and tell whether there is anything to draw.
   logical function is_due(self)
      class(search_state), intent(inout) :: self
      logical :: ranged(size(self%given))

      ranged = self%low < self%high
      self%is_unasked = .not. (self%effort > 0 .or. any(ranged) .or. associated(self%source))
      is_due = self%effort /= no_search .and. .not. self%linear .and. allocated(self%parts) .and. &
               (self%effort > 0 .or. any(ranged) .or. any(self%guessed))
      if (self%is_unasked) is_due = is_due .and. &
                                    any(self%settings%supply == [from_values, from_derivatives])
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
      if (is_due .and. associated(self%source)) then
         where (line_widths(self%source%formula, self%drawn) .and. self%guessed .and. &
                self%constraints%lower == -infinity .and. self%constraints%upper > 0)
            self%constraints%lower = 0
         end where
      end if
      self%is_crowded = is_due .and. has_graph(self) .and. count(self%drawn) >= crowd
      if (self%is_crowded) self%is_crowded = &
         most_alike(self%source%formula, self%drawn) >= crowd
   end function is_due

   !> Whether the scouts can make formulas of their own from the model.
   logical function has_graph(self)
      class(search_state), intent(in) :: self

      has_graph = .false.
      if (.not. associated(self%source)) return
      select type (source => self%source)
      type is (formula_source)
         has_graph = .true.
      end select
   end function has_graph

   !> Whether the model has rate equations, which are too costly for the plain draws.
   pure logical function has_rates(self)
      class(search_state), intent(in) :: self

      has_rates = associated(self%source)
      if (has_rates) has_rates = allocated(self%source%formula%rates)
   end function has_rates

   !> Whether the plain fit would be a waste of time, and so is only begun.
   pure logical function is_hopeless(self)
      class(search_state), intent(in) :: self

      is_hopeless = self%is_crowded .and. .not. any(self%has_start .and. self%constraints%free())
      if (has_rates(self)) is_hopeless = any(self%drawn .and. .not. self%has_start)
   end function is_hopeless

   !> The loss of the best constant.
   real(dp) function variation_of(self)
      class(search_state), intent(in) :: self

      associate (z => weighted(self, self%parts(1)%y), &
                 weights => weighted(self, spread(1.0_dp, 1, size(self%parts(1)%y))))
         associate (unit => weights/max(norm(weights), tiny(1.0_dp)))
            variation_of = norm(z - unit*dot_product(unit, z))
         end associate
      end associate
   end function variation_of

   !> Put the data in use in the order of x, and learn their size.
   subroutine survey_rows(self)
      class(search_state), intent(inout) :: self
      real(dp), pointer, contiguous :: columns(:, :)
      real(dp), allocatable :: z(:)

      self%robust = weighting()
      self%counts = min(self%counts, rough_counts)
      self%rows = rows_by_x(self)
      if (self%asked_weights%scheme /= robust_none) call leave_out_spikes(self)
      z = weighted(self, self%parts(1)%y)
      self%found = findings(dof=max(1, size(z) - count(self%constraints%free())), &
                            size_of_y=norm(z), variation=variation_of(self), &
                            known_scatter=merge(1, 0, self%errors%absolute_sigma))
      self%interest = interest_in(z - sum(z)/max(1, size(z)))
      self%draws = drawer(start=self%given, low=self%low, high=self%high, n_rows=size(self%rows))
      if (associated(self%source)) self%draws%model => self%source%formula
      call self%draws%study(self%drawn)
      if (size(self%rows) > 0) call sketch(self)
      columns => columns_of(self)
      if (self%draws%wave_column > 0) then
         self%draws%step = finest_step(columns(self%rows, self%draws%wave_column))
      end if
   end subroutine survey_rows

   !> Give the drawer the ends of the data, and new rows: half anywhere, half where the fit misses.
   subroutine sketch(self)
      class(search_state), intent(inout) :: self
      real(dp), pointer, contiguous :: columns(:, :)
      integer :: chosen(sketch_rows)

      chosen = self%rows(self%draws%rows_to_sketch(self%interest))
      self%draws%y = self%parts(1)%y(chosen)
      columns => columns_of(self)
      if (associated(columns)) self%draws%sketch = columns(chosen, :)
      if (.not. allocated(self%draws%sketch)) allocate (self%draws%sketch(sketch_rows, 0))
   end subroutine sketch

   !> The lanes know nothing of ties, of priors, or of bounds on the linear parameters.
   subroutine prepare_ranking(self)
      class(search_state), intent(inout), target :: self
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

   !> In turn: all afresh, a few of the best fit, and those that have no start.
   function next_draw(self) result(values)
      class(search_state), intent(inout) :: self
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
      class(search_state), intent(inout) :: self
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

   !> The best values, with the numbered terms of a sum in order of position. A term stays where it
   !> is if the caller has told it from the others.
   function with_terms_in_order(self) result(values)
      class(search_state), intent(in) :: self
      real(dp) :: values(size(self%given))
      integer :: j

      values = self%found%best%values
      if (.not. associated(self%source) .or. allocated(self%guide)) return
      if (.not. self%source%formula%has_numbered_terms) return
      values = in_order(terms_of(self%source%formula, self%drawn), values, merge( &
         self%draws%sets_apart([(j, j=1, size(values))]) + merge(1, 0, self%drawn), -1, &
         (self%drawn .or. self%solved) .and. .not. self%prefers%own_start))
      if (any(values /= self%constraints%clip(values))) values = self%found%best%values
   end function with_terms_in_order

   !> Give the scouts their copy of the formula and the rows.
   subroutine lay_out_site(self)
      class(search_state), intent(inout), target :: self
      real(dp), pointer, contiguous :: columns(:, :)
      real(dp), allocatable :: all_y(:), all_weights(:)

      if (allocated(self%site)) return
      allocate (self%site)
      call self%site%lay_out(self%source%formula, self%constraints, self%draws, self%drawn, &
                             self%solved)
      columns => columns_of(self)
      associate (y => self%parts(1)%y, weights => weighted(self, spread(1.0_dp, 1, &
         size(self%parts(1)%y))))
         ! So it has every row in its place, with or without weight.
         if (self%source%mixes_rows) then
            allocate (all_y(size(y)), all_weights(size(y)), source=0.0_dp)
            all_y(self%rows) = y(self%rows)
            all_weights(self%rows) = weights
            call self%site%take_rows(columns, all_y, 1/all_weights)
         else
            call self%site%take_rows(columns(self%rows, :), y(self%rows), 1/weights)
         end if
      end associate
      self%terms = terms_of(self%site%model, self%drawn)
   end subroutine lay_out_site

end module srrfit_search_state
