!> Drawing trial values for a nonlinear parameter: from its range, its prior or its bounds, from its
!> anchors in the formula, or else from the sizes that x and its start suggest.
!> The odds and spans here were tuned on simulated fits of some fifty shapes, and are not critical.
module srrfit_draws
   use srrfit_anchors, only: anchor, find_anchors, in_a_sum, in_a_function, in_a_wave, as_a_width, &
                             in_the_result, in_a_rate, at_the_start
   use srrfit_base, only: dp, pi, nan, is_finite, indices_of, norm
   use srrfit_chance, only: chance
   use srrfit_constraints, only: constraints
   use srrfit_formula, only: formula
   use srrfit_kernels, only: kernel_set, best_kernels
   use srrfit_operations, only: op_constant, op_parameter, op_column, op_table, op_variable, &
      op_sin, &
      op_cos, op_tan
   use srrfit_rate_scales, only: rate_scales
   implicit none
   private
   public :: drawer, interest_in

   integer, parameter, public :: sketch_rows = 32  !< on which anchors are evaluated

   !> The odds of: a draw from the prior, from the bounds, and without regard to the formula;
   real(dp), parameter :: by_prior = 0.7_dp, by_bounds = 0.25_dp, blind = 0.05_dp
   !> a positive value; a place among the data, and one outside them;
   real(dp), parameter :: positive = 0.7_dp, among = 0.55_dp, outside = 0.15_dp
   !> a frequency spread evenly; a length that is a datum's own, and one far beyond the usual.
   real(dp), parameter :: evenly = 0.7_dp, own_length = 0.25_dp, unusual = 0.12_dp
   !> Factors: for a number near 1, for a length beyond the span, and for the unusual.
   real(dp), parameter :: near = 5, beyond_span = 3, far = 100
   real(dp), parameter :: wide_range = 100  !< from one end to the other: drawn by its logarithm
   !> The odds for keen draws of: a positive value; a frequency that the data show; an exponent near
   !> 1; and a parameter that balances its sum in a row, as the frequency of a resonance does.
   real(dp), parameter :: keenly_positive = 0.95_dp, by_tone = 0.75_dp, near_unity = 0.75_dp, &
                          balancing = 0.5_dp
   integer, parameter :: most_tries = 4  !< to draw within the bounds

   !> From 0 to 1, with the ends first as in a sketch.
   real(dp), parameter :: spread_out(sketch_rows) = [0, 31, 16, 8, 24, 4, 20, 12, 28, 2, 18, 10, &
      26, 6, &
      22, 14, 30, 1, 17, 9, 25, 5, 21, 13, 29, 3, 19, 11, 27, 7, 23, 15]/31.0_dp

   type :: drawer
      type(chance) :: dice
      real(dp), allocatable :: start(:), low(:), high(:)  !< a range has low < high
      real(dp) :: n_rows = 1
      !> Some rows of the formula's columns, or of x alone, and of y. The first two are the ends.
      real(dp), allocatable :: sketch(:, :), y(:)
      type(formula), pointer :: model => null()
      type(anchor), allocatable :: anchors(:)
      logical :: is_keen = .false.  !< its draws stake more on what is usual in physical models
      integer :: wave_column = 0  !< along which any waves run
      real(dp) :: step = 0  !< in that column, which sets Nyquist's frequency
      real(dp), allocatable :: tones(:)  !< likely frequencies there, in radians
      type(rate_scales), allocatable :: scales
      real(dp), allocatable, private :: registers(:, :)
   contains
      procedure :: study, draw, in_order, goes_with, has_waves, wrap_phases, &
         draw_some, rows_to_sketch, pace_of, rate_of, set_rate, phases_with, sets_apart, &
         are_sizes, &
         are_cyclic, are_rates, are_exponents
   end type drawer

contains

   !> Find the anchors of the parameters that will be drawn, if there is a formula.
   subroutine study(self, drawn)
      class(drawer), intent(inout) :: self
      logical, intent(in) :: drawn(:)
      integer, allocatable :: nodes(:, :)
      integer :: j, k

      allocate (self%anchors(0))
      if (.not. associated(self%model)) return
      self%anchors = find_anchors(self%model, drawn)
      allocate (self%registers(sketch_rows, self%model%root), source=0.0_dp)
      do j = 1, size(drawn)
         k = wave_of(self, j)
         if (k == 0) cycle
         nodes = self%model%nodes(:, self%anchors(k)%needs)
         if (.not. any(nodes(1, :) == op_column)) cycle  ! it turns along a table or an integral
         self%wave_column = minval(nodes(2, :), nodes(1, :) == op_column)
         exit
      end do
   end subroutine study

   !> The anchor that makes parameter j a frequency or a period, or 0. The exponent of a complex
   !> power is in a sine too, but that does not turn from row to row.
   pure integer function wave_of(self, j)
      class(drawer), intent(in) :: self
      integer, intent(in) :: j

      associate (own => self%anchors%parameter == j)
         wave_of = findloc(own .and. self%anchors%kind == in_a_wave, .true., dim=1)
         if (any(own .and. self%anchors%is_exponent)) wave_of = 0
      end associate
   end function wave_of

   elemental logical function is_place(at)
      type(anchor), intent(in) :: at
      is_place = at%kind == in_a_sum .and. at%other_varies .and. .not. at%node_varies .and. &
                 at%subtracts
   end function is_place

   !> How well each of these parameters tells terms apart: 2 for a frequency or a place, 1 for a
   !> phase, and else 0.
   pure function sets_apart(self, chosen) result(scores)
      class(drawer), intent(in) :: self
      integer, intent(in) :: chosen(:)
      integer :: scores(size(chosen)), k

      do k = 1, size(chosen)
         associate (own => self%anchors%parameter == chosen(k))
            scores(k) = merge(2, 0, any(own .and. is_place(self%anchors)))
            if (any(own .and. self%anchors%is_phase)) scores(k) = 1
            if (wave_of(self, chosen(k)) > 0) scores(k) = 2
         end associate
      end do
   end function sets_apart

   !> Whether each parameter is a size, such as a width or a rate, whose logarithm is as good.
   pure function are_sizes(self)
      class(drawer), intent(in) :: self
      logical :: are_sizes(size(self%start))
      integer :: j

      are_sizes = self%sets_apart([(j, j=1, size(are_sizes))]) == 0 .and. .not. self%are_cyclic()
   end function are_sizes

   !> Whether each parameter scales the data within a function, as the rate of a decay does.
   pure function are_rates(self)
      class(drawer), intent(in) :: self
      logical :: are_rates(size(self%start))
      integer :: j

      are_rates = [(any(self%anchors%parameter == j .and. &
         (self%anchors%kind == in_a_function .and. &
                        self%anchors%node_varies .or. self%anchors%kind == in_a_rate)), j=1, &
                        size(are_rates))] .and. self%are_sizes()
   end function are_rates

   !> Whether each parameter is the exponent of a power of the data.
   pure function are_exponents(self)
      class(drawer), intent(in) :: self
      logical :: are_exponents(size(self%start))
      integer :: j

      are_exponents = [(any(self%anchors%parameter == j .and. self%anchors%is_exponent), &
                        j=1, size(are_exponents))]
   end function are_exponents

   !> Whether each parameter is in the argument of a sine, a cosine or a tangent.
   pure function are_cyclic(self)
      class(drawer), intent(in) :: self
      logical :: are_cyclic(size(self%start))

      are_cyclic = .true.  ! for all that is known of a function
      if (.not. associated(self%model)) return
      associate (operations => self%model%nodes(1, :self%model%root))
         are_cyclic = self%model%parameters_under(indices_of(operations == op_sin .or. &
                         operations == op_cos .or. operations == op_tan))
      end associate
   end function are_cyclic

   !> The phases that go with frequency j.
   function phases_with(self, j) result(phases)
      class(drawer), intent(in) :: self
      integer, intent(in) :: j
      integer, allocatable :: phases(:)
      integer :: k

      phases = indices_of(self%goes_with(j))
      phases = pack(phases, self%sets_apart(phases) > 0 .and. &
                    [(wave_of(self, phases(k)) == 0, k=1, size(phases))])
   end function phases_with

   !> The running sum of what is still unexplained, by which rows are chosen.
   pure function interest_in(misses) result(interest)
      real(dp), intent(in) :: misses(:)
      real(dp), allocatable :: interest(:)
      integer :: i

      interest = (misses/max(norm(misses), tiny(1.0_dp)))**2
      do i = 2, size(misses)
         interest(i) = interest(i) + interest(i - 1)
      end do
   end function interest_in

   !> The ends of the data, and new rows: half anywhere, and half by a running sum of interest.
   function rows_to_sketch(self, interest) result(rows)
      class(drawer), intent(inout) :: self
      real(dp), intent(in) :: interest(:)
      integer :: rows(sketch_rows), k
      real(dp) :: share

      do k = 1, sketch_rows
         share = self%dice%uniform()
         rows(k) = 1 + int(share*size(interest))
         if (mod(k, 2) == 0) rows(k) = min(size(interest), 1 + count(interest < share))
      end do
      rows(:2) = [1, size(interest)]
   end function rows_to_sketch

   !> Draw these parameters, each after those that it depends on.
   subroutine draw_some(self, chosen, limits, values)
      class(drawer), intent(inout) :: self
      integer, intent(in) :: chosen(:)
      type(constraints), intent(in) :: limits
      real(dp), intent(inout) :: values(:)
      logical :: is_chosen(size(values))
      integer :: k

      is_chosen = .false.
      is_chosen(chosen) = .true.
      associate (order => self%in_order(is_chosen))
         do k = 1, size(order)
            call self%draw(order(k), limits, values)
         end do
      end associate
   end subroutine draw_some

   !> The chosen parameters, each after those that its anchors depend on.
   function in_order(self, chosen) result(order)
      class(drawer), intent(in) :: self
      logical, intent(in) :: chosen(:)
      integer :: order(count(chosen)), load(size(chosen)), k

      load = 0
      do k = 1, size(self%anchors)
         associate (j => self%anchors(k)%parameter)
            if (.not. chosen(j)) cycle
            load(j) = max(load(j), count(self%anchors(k)%depends_on .and. chosen))
         end associate
      end do
      do k = 1, merge(size(self%anchors), 0, self%is_keen)
         if (self%anchors(k)%is_exponent) load(self%anchors(k)%parameter) = 0
      end do
      do k = 1, size(order)
         order(k) = minloc(load, dim=1, mask=chosen)
         load(order(k)) = huge(k)
      end do
   end function in_order

   !> The parameters that share an anchor with j, as a peak's place and width do.
   function goes_with(self, j) result(partners)
      class(drawer), intent(in) :: self
      integer, intent(in) :: j
      logical :: partners(size(self%start))
      integer :: k

      partners = .false.
      do k = 1, size(self%anchors)
         if (self%anchors(k)%depends_on(j)) partners = partners .or. self%anchors(k)%depends_on
      end do
   end function goes_with

   !> Whether a frequency is to be found, which takes more draws.
   pure logical function has_waves(self)
      class(drawer), intent(in) :: self
      has_waves = any(self%anchors%kind == in_a_wave)
   end function has_waves

   !> Give parameter j a new value, to suit the others.
   subroutine draw(self, j, limits, values)
      class(drawer), intent(inout) :: self
      integer, intent(in) :: j
      type(constraints), intent(in) :: limits
      real(dp), intent(inout) :: values(:)
      real(dp) :: value, odds
      integer :: try

      associate (lower => limits%lower(j), upper => limits%upper(j), width => limits%prior_width(j))
         do try = 1, most_tries
            odds = self%dice%uniform()
            if (self%low(j) < self%high(j)) then
               value = within(self, self%low(j), self%high(j))
            else if (is_finite(width) .and. odds < by_prior) then
               value = limits%prior_mean(j) + width*near*(self%dice%uniform() - 0.5_dp)
            else if (is_finite(upper - lower) .and. (odds > 1 - by_bounds .or. &
                                                     try == most_tries)) then
               value = within(self, lower, upper)
            else
               value = nan
               if (self%is_keen) value = keen_draw(self, j, values)
               if (.not. is_finite(value)) value = from_an_anchor(self, j, values)
               if (.not. is_finite(value)) value = without_an_anchor(self, j)
            end if
            if (value >= lower .and. value <= upper) exit
         end do
         if (is_finite(value)) values(j) = max(lower, min(upper, value))
      end associate
   end subroutine draw

   real(dp) function within(self, low, high)
      type(drawer), intent(inout) :: self
      real(dp), intent(in) :: low, high
      real(dp) :: least, most
      logical :: logarithmic

      least = min(abs(low), abs(high))
      most = max(abs(low), abs(high))
      if (least == 0) least = most/wide_range**2
      logarithmic = self%dice%uniform() < 0.5_dp
      if (logarithmic .and. (low >= 0 .or. high <= 0) .and. most > wide_range*least) then
         within = sign(self%dice%between(least, most), low + high)
      else
         within = low + (high - low)*self%dice%uniform()
      end if
   end function within

   !> The anchor's two nodes in the sketch's rows, with its parameter at this value.
   subroutine evaluate(self, at, values, value, node, other)
      type(drawer), intent(inout) :: self
      type(anchor), intent(in) :: at
      real(dp), intent(in) :: values(:), value
      real(dp), intent(out) :: node(sketch_rows), other(sketch_rows)
      type(kernel_set) :: kernels
      integer :: k, code(5, 1)

      kernels = best_kernels()
      do k = 1, size(at%needs)
         associate (i => at%needs(k), nodes => self%model%nodes)
            select case (nodes(1, i))
            case (op_constant); self%registers(:, i) = self%model%constants(i)
            case (op_column); self%registers(:, i) = self%sketch(:, nodes(2, i))
            case (op_parameter)
               self%registers(:, i) = merge(value, values(nodes(2, i)), nodes(2, i) == at%parameter)
            case (op_table)
               self%registers(:, i) = self%model%tables(nodes(2, i) + nint(spread_out*(nodes(3, i) &
                  - 1)))
            case (op_variable)
               self%registers(:, i) = across(self%registers(:, nodes(2, i)), self%registers(:, &
                  nodes(3, i)))
               if (allocated(self%scales)) call size_state(self, i)
            case default
               code(:4, 1) = max(1, nodes(:, i))
               code(5, 1) = i
               call kernels%execute(1, code, sketch_rows/8, self%model%root, self%registers)
            end select
         end associate
      end do
      node = self%registers(:, at%node)
      other = 1
      if (at%other > 0) other = self%registers(:, at%other)
      if (at%kind == in_the_result) other = self%y
      if (at%radians > 0) node = node*self%registers(:, at%radians)
   end subroutine evaluate

   !> Values of a variable between its limits. An infinite limit is taken to be a few units away.
   pure function across(low, high) result(values)
      real(dp), intent(in) :: low(sketch_rows), high(sketch_rows)
      real(dp) :: values(sketch_rows)

      values = merge(low, merge(high, 0.0_dp, is_finite(high)) - near, is_finite(low))
      values = values + (0.02_dp + 0.96_dp*spread_out)*merge(high - values, 2*near, is_finite(high))
   end function across

   !> A state has the size of its data if it is observed, and else that of its initial value.
   subroutine size_state(self, node)
      type(drawer), intent(inout) :: self
      integer, intent(in) :: node
      type(chance) :: dice  ! the same values each time
      integer :: state, row

      state = findloc(self%model%rates%states, node, dim=1)
      if (state == 0) return
      if (.not. self%scales%is_observed(state) .and. self%registers(1, node) /= 0) return
      do row = 1, sketch_rows
         self%registers(row, node) = self%scales%size_of(state, dice)
      end do
   end subroutine size_state

   !> The value at which a term of a rate, or an initial value, has the size that is drawn for it.
   !> Its power is taken where the parameter outweighs any that is added to it.
   real(dp) function for_rates(self, at, values, row) result(value)
      type(drawer), intent(inout) :: self
      type(anchor), intent(in) :: at
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: row
      real(dp), parameter :: large = 2.0_dp**70
      real(dp), dimension(sketch_rows) :: once, twice, state
      real(dp) :: wanted, power

      value = nan
      if (.not. allocated(self%scales)) return
      call evaluate(self, at, values, 2*large, twice, state)
      call evaluate(self, at, values, large, once, state)
      power = log(abs(twice(row)/once(row)))/log(2.0_dp)
      if (.not. abs(power) > 0.1_dp) return
      if (at%kind == in_a_rate) wanted = state(row)/self%scales%time_for_term(self%dice)
      if (at%kind == at_the_start) wanted = &
         self%scales%first_of(findloc(self%model%rates%states, at%other, dim=1), self%dice)
      value = large*abs(wanted/once(row))**(1/power)
      if (at%kind == at_the_start .and. wanted*once(row) < 0) value = -value
      if (self%dice%uniform() > keenly_positive) value = -value
   end function for_rates

   !> NaN if the parameter is to be drawn in the plain way.
   real(dp) function keen_draw(self, j, values) result(value)
      type(drawer), intent(inout) :: self
      integer, intent(in) :: j
      real(dp), intent(in) :: values(:)
      real(dp), parameter :: harmonics(*) = [1.0_dp, 1.0_dp, 1.0_dp, 1.0_dp, 1.0_dp, 0.5_dp, 2.0_dp]
      real(dp), dimension(sketch_rows) :: once, twice, other
      real(dp) :: odds, point(size(values)), tone
      integer :: k, row

      value = nan
      odds = self%dice%uniform()
      associate (own => self%anchors%parameter == j)
         k = findloc(own .and. self%anchors%kind == in_a_sum .and. self%anchors%node_varies .and. &
                     self%anchors%subtracts, .true., dim=1)
         if (any(own .and. self%anchors%is_exponent)) then
            if (odds < near_unity) value = 0.5_dp + 0.6_dp*self%dice%uniform()
         else if (wave_of(self, j) > 0) then
            if (odds > by_tone .or. .not. allocated(self%tones)) return
            if (size(self%tones) == 0) return
            k = self%dice%pick(self%dice%pick(size(self%tones)))
            tone = self%tones(k)*harmonics(self%dice%pick(size(harmonics)))
            if (odds < by_tone/4) tone = tone*self%dice%between(1/far, 1.0_dp)  ! as a drift is
            point = values
            call self%set_rate(j, tone, point)
            value = point(j)
            if (self%dice%uniform() > positive) value = -value
         else if (k > 0 .and. odds < balancing) then
            row = self%dice%pick(sketch_rows)
            call evaluate(self, self%anchors(k), values, 2.0_dp, twice, other)
            call evaluate(self, self%anchors(k), values, 1.0_dp, once, other)
            value = abs(other(row)/once(row))**(log(2.0_dp)/log(abs(twice(row)/once(row))))
         end if
      end associate
   end function keen_draw

   !> The radians by which parameter j turns a wave in a unit of its column; 0 if it turns none.
   real(dp) function rate_of(self, j, values) result(rate)
      class(drawer), intent(inout) :: self
      integer, intent(in) :: j
      real(dp), intent(in) :: values(:)
      real(dp), dimension(sketch_rows) :: phases, unused
      integer :: k

      rate = 0
      k = wave_of(self, j)
      if (k == 0 .or. self%wave_column == 0) return
      call evaluate(self, self%anchors(k), values, values(j), phases, unused)
      associate (x => self%sketch(:, self%wave_column))
         rate = (maxval(phases) - minval(phases))/(maxval(x) - minval(x))
      end associate
   end function rate_of

   !> Give parameter j the value at which it turns its wave at this rate.
   subroutine set_rate(self, j, rate, values)
      class(drawer), intent(inout) :: self
      integer, intent(in) :: j
      real(dp), intent(in) :: rate
      real(dp), intent(inout) :: values(:)
      real(dp) :: once, twice

      values(j) = 2
      twice = self%rate_of(j, values)
      values(j) = 1
      once = self%rate_of(j, values)
      values(j) = (rate/once)**(log(2.0_dp)/log(twice/once))
   end subroutine set_rate

   !> That of the fastest wave, as a share of Nyquist's frequency.
   real(dp) function pace_of(self, values) result(pace)
      class(drawer), intent(inout) :: self
      real(dp), intent(in) :: values(:)
      real(dp) :: own
      integer :: j

      pace = 0
      do j = 1, merge(size(values), 0, self%wave_column > 0)
         own = self%rate_of(j, values)*self%step/pi
         if (own > pace) pace = own
      end do
   end function pace_of

   !> NaN if the parameter has no anchor, or this draw is to do without.
   real(dp) function from_an_anchor(self, j, values) result(value)
      type(drawer), intent(inout) :: self
      integer, intent(in) :: j
      real(dp), intent(in) :: values(:)
      real(dp), dimension(sketch_rows) :: once, twice, other
      real(dp) :: power, odds, magnitude
      integer :: k, row

      value = nan
      odds = self%dice%uniform()
      k = count(self%anchors%parameter == j)
      if (k == 0 .or. odds < blind) return
      k = findloc(self%anchors%parameter, j, dim=1) - 1 + self%dice%pick(k)
      row = self%dice%pick(sketch_rows)
      associate (at => self%anchors(k))
         if (at%kind == in_a_rate .or. at%kind == at_the_start) then
            value = for_rates(self, at, values, row)
            return
         end if
         call evaluate(self, at, values, 2.0_dp, twice, other)
         call evaluate(self, at, values, 1.0_dp, once, other)
         power = log(abs(twice(row)/once(row)))/log(2.0_dp)
         if (at%kind == in_a_sum .and. at%other_varies .and. .not. at%node_varies .and. &
             abs(power) < 1.5_dp) then
            value = cancelling(self, at, other*merge(1, -1, at%subtracts), row)
            if (power < 0) value = once(row)/value
            if (power > 0) value = value/(twice(row) - once(row)) + &
                                   (1 - once(row)/(twice(row) - once(row)))
            if (is_finite(value)) return
         end if
         if (at%node_varies) then
            magnitude = length_in(self, root_of(once/other, power), row, at%kind == in_a_wave)
            if (power > 0) magnitude = 1/magnitude
         else if (at%other_varies) then
            magnitude = length_in(self, root_of(other/once, power), row, .false.)
            if (power < 0) magnitude = 1/magnitude
         else
            magnitude = abs(other(row)/once(row)*near_one(self))**(1/power)
         end if
         value = magnitude
         if (at%kind == in_a_wave .or. at%kind == as_a_width .or. abs(power) > 1.5_dp) return
         if (self%dice%uniform() > merge(keenly_positive, positive, self%is_keen)) value = &
            -magnitude
      end associate
   end function from_an_anchor

   !> A place at which the sum vanishes: in a row, or outside them all. NaN to draw a length
   !> instead.
   real(dp) function cancelling(self, at, places, row) result(place)
      type(drawer), intent(inout) :: self
      type(anchor), intent(in) :: at
      real(dp), intent(in) :: places(:)
      integer, intent(in) :: row
      real(dp) :: odds, span

      odds = self%dice%uniform()
      span = maxval(places) - minval(places)
      if (at%is_phase) then
         place = pi*(2*odds - 1)
      else if (odds < among + outside) then
         place = places(row)
         if (odds < outside) place = minval(places) - span*self%dice%between(1/far, beyond_span)
         if (odds < outside/2) place = maxval(places) + minval(places) - place
      else
         place = nan
      end if
   end function cancelling

   !> Signed, so that the span of x - c is that of x.
   pure function root_of(numbers, power) result(roots)
      real(dp), intent(in) :: numbers(:), power
      real(dp) :: roots(size(numbers))

      if (abs(abs(power) - 1) < 1e-9_dp) then  ! the usual powers, without the cost of pow
         roots = numbers
      else if (abs(abs(power) - 2) < 1e-9_dp) then
         roots = sqrt(abs(numbers))
      else
         roots = abs(numbers)**(1/abs(power))
      end if
   end function root_of

   !> A length on which these places differ: from their spacing to beyond their span. For a wave, it
   !> is the inverse of a frequency up to Nyquist's.
   real(dp) function length_in(self, places, row, wave) result(length)
      type(drawer), intent(inout) :: self
      real(dp), intent(in) :: places(:)
      integer, intent(in) :: row
      logical, intent(in) :: wave
      real(dp) :: span, odds

      span = maxval(places, is_finite(places)) - minval(places, is_finite(places))
      odds = self%dice%uniform()
      if (wave) then
         length = span/(pi*(self%n_rows - 1)*self%dice%uniform())
         if (odds > evenly) length = span*self%dice%between(1/(pi*self%n_rows), 1.0_dp)
      else if (odds < unusual) then
         length = max(span, abs(places(row)))*self%dice%between(1/far**2, far)
      else if (odds < unusual + own_length) then
         length = abs(places(row))*self%dice%between(0.5_dp, 2.0_dp)
      else
         length = span*self%dice%between(min(1/self%n_rows, 0.03_dp), beyond_span)
      end if
   end function length_in

   real(dp) function near_one(self)
      type(drawer), intent(inout) :: self
      real(dp) :: factor

      factor = merge(far, near, self%dice%uniform() < unusual)
      near_one = self%dice%between(1/factor, factor)
   end function near_one

   !> Any of the ways in which a parameter can relate to x, or to its own start.
   real(dp) function without_an_anchor(self, j) result(value)
      type(drawer), intent(inout) :: self
      integer, intent(in) :: j
      integer :: way, row

      way = self%dice%pick(merge(7, 2, size(self%sketch, 2) > 0))
      row = self%dice%pick(sketch_rows)
      select case (way)
      case (1); value = merge(self%start(j), 1.0_dp, self%start(j) /= 0)*near_one(self)
      case (2); value = merge(self%start(j), 1.0_dp, self%start(j) /= 0)*self%dice%between(1/far, &
                                                                                           far)
      case (3, 4); value = self%sketch(row, 1)
      case (5); value = length_in(self, self%sketch(:, 1), row, .false.)
      case default; value = 1/length_in(self, self%sketch(:, 1), row, way == 7)
      end select
      if (way == 3 .or. way == 4) return
      if (self%dice%uniform() > (1 + positive)/2) value = -value
   end function without_an_anchor

   !> Turn the phase that is parameter j by these half cycles, and bring it within half a cycle of
   !> 0.
   subroutine wrap_phases(self, j, half_cycles, values)
      class(drawer), intent(inout) :: self
      integer, intent(in) :: j, half_cycles
      real(dp), intent(inout) :: values(:)
      real(dp), dimension(sketch_rows) :: once, unused
      integer :: k

      k = findloc(self%anchors%parameter == j .and. self%anchors%is_phase, .true., dim=1)
      if (k == 0) return
      call evaluate(self, self%anchors(k), values, 1.0_dp, once, unused)
      associate (turned => values(j)*once(1)/(2*pi) + half_cycles/2.0_dp)
         if (half_cycles /= 0 .or. abs(turned) > 0.5_dp) values(j) = &
            (turned - anint(turned))*2*pi/once(1)
      end associate
   end subroutine wrap_phases

end module srrfit_draws
