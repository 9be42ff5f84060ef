!> Starts for a sum of terms, which are added one at a time. A new term is the draw that explains
!> most of what the others cannot, or else one half of the term that fits worst. When all are there,
!> the weakest are taken out and put in again.
module srrfit_builder
   use srrfit_base, only: dp, order_of, indices_of, is_finite, norm
   use srrfit_constraints, only: constraints
   use srrfit_formula_source, only: formula_source
   use srrfit_ground, only: ground, trial, orthonormalise
   use srrfit_structure, only: structure_in
   use srrfit_terms, only: term
   implicit none
   private
   public :: build

   integer, parameter :: rounds = 3, draws_a_round = 48  !< later rounds vary the best so far
   integer, parameter :: short_fit = 12, long_fit = 40  !< cycles
   integer, parameter :: spare_exchanges = 2  !< without gain, if the fit looks right
   real(dp), parameter :: most_work = 6e10_dp
   !> The odds that a draw begins as a copy of a term that is alike.
   real(dp), parameter :: imitating = 0.6_dp
   !> What the gain of a term is worth if its sign is not that of the others of its shape,
   !> and if it is beyond its bounds.
   real(dp), parameter :: contrary = 0.25_dp, forbidden = 1e-6_dp
   !> The halves of a split term move apart until each has changed by this share.
   real(dp), parameter :: apart = 0.35_dp

   !> A term, and how its size is changed.
   type, extends(term) :: member
      real(dp), allocatable :: powers(:)  !< of a factor, for each of its own parameters
      logical :: is_linear = .false.  !< in those with a power, so the factor may be negative
      !> The place among its own of the one that sets it apart, as a centre does.
      integer :: lead = 1
      logical :: is_placed = .false.  !< something other than its size was given
      logical :: is_free = .true.  !< nothing was said of its parameters that holds for it alone
   end type member

   type, extends(trial) :: state
      logical, allocatable :: is_on(:)
   end type state

contains

   !> The values stand for the parameters that are in no term, and those that are not drawn. Peaks
   !> that may have either sign tend to become the dips between the true ones. So with a polarity of
   !> 1 all have the sign to which the data are skewed, and with -1 the other; with 0 they are free.
   type(trial) function build(site, terms, values, polarity) result(found)
      type(ground), intent(inout), target :: site
      type(term), intent(in) :: terms(:)
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: polarity
      type(constraints) :: limits

      limits = site%limits
      found = built(site, terms, values, polarity)
      site%limits = limits
   end function build

   type(trial) function built(site, terms, values, polarity) result(found)
      type(ground), intent(inout), target :: site
      type(term), intent(in) :: terms(:)
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: polarity
      type(member) :: members(size(terms))
      type(state) :: now, other
      integer :: k, misses, patience

      site%work = 0
      do k = 1, size(terms)
         members(k)%term = terms(k)
      end do
      do k = 1, size(terms)
         call study(site, members, k, values)
      end do
      now%values = values
      now%is_on = spread(.false., 1, size(terms))
      now = refitted(site, members, now, short_fit)
      do k = 1, merge(size(terms), 0, is_finite(now%loss) .and. now%loss > 0)
         call hold_sign(site, members, k, now, polarity*sum((now%misses/now%loss)**3))
      end do
      do while (.not. all(now%is_on) .and. is_finite(now%loss))
         now = with_another(site, members, now)
      end do
      if (.not. is_finite(now%loss)) return
      now = refitted(site, members, now, long_fit)
      misses = 0
      do while (is_finite(now%loss) .and. site%work < most_work)
         patience = spare_exchanges + merge(size(terms), 0, structure_in(now%misses) > 0.5_dp)
         if (misses >= patience) exit
         other = now
         other%is_on(weakest(members, now, 1 + mod(misses, size(terms)))) = .false.
         other = refitted(site, members, other, short_fit)
         if (is_finite(other%loss)) other = with_another(site, members, other)
         if (other%loss < 1.2_dp*now%loss) other = refitted(site, members, other, long_fit)
         misses = merge(0, misses + 1, other%loss < now%loss*(1 - 0.5_dp/size(site%y)))
         if (other%loss < now%loss) now = other
      end do
      found = now%trial
      call sort_terms(members, found%values)
   end function built

   !> Bound the amplitude of term k, if it has just one, to the side on which it adds this sign.
   subroutine hold_sign(site, members, k, now, wanted)
      type(ground), intent(inout), target :: site
      type(member), intent(inout) :: members(:)
      integer, intent(in) :: k
      type(state), intent(in) :: now
      real(dp), intent(in) :: wanted
      integer, parameter :: tries = 9
      type(formula_source) :: alone, bare
      real(dp) :: lean
      integer :: j, try

      associate (one => members(k), cyclic => site%draws%are_cyclic())
         if (count(one%powers /= 0) /= 1 .or. .not. one%is_linear .or. wanted == 0) return
         j = one%own(maxloc(abs(one%powers), dim=1))
         if (any(cyclic(one%own)) .or. is_finite(site%limits%lower(j)) .or. &
             is_finite(site%limits%upper(j))) return
         call isolate(site, members, k, alone, bare)
         lean = 0
         do try = 1, tries
            lean = lean + sign(1.0_dp, sum(effect_of(site, one, alone, &
                   drawn_for(site, members, k, now, [integer ::], [real(dp) ::]), now%misses)))
         end do
         if (lean*wanted > 0) site%limits%lower(j) = 0
         if (lean*wanted < 0) site%limits%upper(j) = 0
      end associate
   end subroutine hold_sign

   pure function nodes_off(members, is_on) result(nodes)
      type(member), intent(in) :: members(:)
      logical, intent(in) :: is_on(:)
      integer, allocatable :: nodes(:)
      integer :: k

      allocate (nodes(0))
      do k = 1, size(members)
         if (.not. is_on(k)) nodes = [nodes, members(k)%nodes]
      end do
   end function nodes_off

   !> The sources of the formula with term k alone, and with no term.
   subroutine isolate(site, members, k, alone, bare)
      type(ground), intent(in), target :: site
      type(member), intent(in) :: members(:)
      integer, intent(in) :: k
      type(formula_source), intent(out) :: alone, bare
      integer :: i

      call site%source_of(alone, nodes_off(members, [(i == k, i=1, size(members))]))
      call site%source_of(bare, nodes_off(members, spread(.false., 1, size(members))))
   end subroutine isolate

   subroutine study(site, members, k, values)
      type(ground), intent(inout), target :: site
      type(member), intent(inout) :: members(:)
      integer, intent(in) :: k
      real(dp), intent(in) :: values(:)
      integer, parameter :: tries = 8  ! since a draw may hide the effect of a parameter
      type(formula_source) :: alone, bare
      real(dp), allocatable :: beside(:), slopes(:, :)
      real(dp) :: point(size(values))
      logical :: is_own(size(values))
      integer :: try, first

      associate (one => members(k), own => members(k)%own, limits => site%limits)
         is_own = .false.
         is_own(own) = .not. limits%fixed(own)
         is_own = site%model%scales_among(one%nodes, is_own)
         one%is_linear = any(is_own)
         one%powers = merge(1, 0, is_own(own))
         first = findloc(members%shape, one%shape, dim=1)
         if (.not. one%is_linear .and. all(site%drawn(own))) then
            call isolate(site, members, k, alone, bare)
            do try = 1, tries
               point = values
               call site%draws%draw_some(own, limits, point)
               call site%evaluate(bare, point, [integer ::], beside, slopes)
               one%powers = site%scaling_of(alone, point, own, beside)
               if (any(one%powers /= 0)) exit
            end do
         end if
         one%lead = maxloc(merge(1, 0, site%drawn(own) .and. .not. is_own(own))* &
                           (1 + merge(1, 0, one%powers < 0) + 2*site%draws%sets_apart(own)), dim=1)
         one%is_placed = any(.not. (site%drawn(own) .or. is_own(own)) .or. &
                             site%draws%low(own) < site%draws%high(own))
         associate (like => members(first)%own)
            one%is_free = all(site%drawn(own) .or. site%solved(own)) .and. &
               all(limits%lower(own) == limits%lower(like) .and. &
                   limits%upper(own) == limits%upper(like) .and. &
                   site%draws%low(own) == site%draws%low(like) .and. &
                   site%draws%high(own) == site%draws%high(like))
         end associate
      end associate
   end subroutine study

   pure function moving_in(site, members, is_on) result(moving)
      type(ground), intent(in) :: site
      type(member), intent(in) :: members(:)
      logical, intent(in) :: is_on(:)
      logical :: moving(size(site%drawn))
      integer :: k

      moving = .not. site%limits%fixed
      do k = 1, size(members)
         if (.not. is_on(k)) moving(members(k)%own) = .false.
      end do
   end function moving_in

   type(state) function refitted(site, members, from, cycles) result(now)
      type(ground), intent(inout), target :: site
      type(member), intent(in) :: members(:)
      type(state), intent(in) :: from
      integer, intent(in) :: cycles
      logical :: in_logs(size(from%values))
      integer :: k

      in_logs = .false.
      do k = 1, size(members)
         in_logs(members(k)%own) = members(k)%powers /= 0 .and. .not. members(k)%is_linear
      end do
      now%trial = site%descend(from%values, moving_in(site, members, from%is_on), cycles, in_logs, &
                               nodes_off(members, from%is_on))
      now%is_on = from%is_on
   end function refitted

   !> The best of the fits with one more term. Its loss is infinite if none can be made.
   type(state) function with_another(site, members, now) result(best)
      type(ground), intent(inout), target :: site
      type(member), intent(in) :: members(:)
      type(state), intent(in) :: now
      type(formula_source) :: source
      real(dp), allocatable :: model(:), slopes(:, :), basis(:, :), triangle(:, :)
      integer, allocatable :: columns(:)
      integer :: k

      columns = indices_of(moving_in(site, members, now%is_on))
      call site%source_of(source, nodes_off(members, now%is_on))
      call site%evaluate(source, now%values, columns, model, slopes)
      basis = slopes
      call orthonormalise(basis, triangle)
      call site%attend_to(now%misses)
      best%is_on = now%is_on
      do k = 1, size(members)
         if (now%is_on(k)) cycle
         ! A term whose place is given must not find it taken.
         if (any(members%is_placed .and. .not. now%is_on) .and. .not. members(k)%is_placed) cycle
         if (any(are_alike(members(:k - 1), members(k)) .and. .not. now%is_on(:k - 1))) cycle
         call consider(newcomer(site, members, k, now, basis))
         call consider(split(members, k, now, columns, slopes))
      end do

   contains

      subroutine consider(values)
         real(dp), intent(in) :: values(:)
         type(state) :: other

         if (size(values) == 0) return
         other%values = values
         other%is_on = now%is_on
         other%is_on(k) = .true.
         other = refitted(site, members, other, short_fit)
         if (other%loss < best%loss) best = other
      end subroutine consider

   end function with_another

   elemental logical function are_alike(one, other)
      type(member), intent(in) :: one, other
      are_alike = one%shape == other%shape .and. one%is_free .and. other%is_free
   end function are_alike

   !> The values with the best draw for term k, or none. basis spans what the present terms can do.
   function newcomer(site, members, k, now, basis) result(best)
      type(ground), intent(inout), target :: site
      type(member), intent(in) :: members(:)
      integer, intent(in) :: k
      type(state), intent(in) :: now
      real(dp), intent(in) :: basis(:, :)
      real(dp), allocatable :: best(:)
      real(dp), parameter :: hidden = 0.02_dp  ! of a term: it may not lean on the others for more
      type(formula_source) :: alone, bare
      real(dp), allocatable :: beside(:), slopes(:, :), effects(:, :), shares(:, :), points(:, :)
      real(dp) :: misses(size(now%misses)), most, gain, factor, usual_sign, length
      integer, allocatable :: kin(:)
      integer :: round, i

      call isolate(site, members, k, alone, bare)
      call site%evaluate(bare, now%values, [integer ::], beside, slopes)
      kin = indices_of(are_alike(members, members(k)) .and. now%is_on)
      usual_sign = sum([(sign(1.0_dp, size_of(members(kin(i)), now%values)), i=1, size(kin))])
      misses = now%misses - matmul(basis, matmul(now%misses, basis))
      allocate (best(0), effects(size(misses), draws_a_round))
      allocate (points(size(now%values), draws_a_round))
      most = 0
      do round = 1, rounds
         do i = 1, draws_a_round
            if (mod(i, 16) == 0) call site%sketch()
            points(:, i) = drawn_for(site, members, k, now, kin, best(:merge(size(best), 0, &
               i > 16)))
            effects(:, i) = effect_of(site, members(k), alone, points(:, i), beside)
         end do
         shares = matmul(transpose(basis), effects)
         do i = 1, draws_a_round
            length = norm(effects(:, i))
            if (.not. (length > 0 .and. is_finite(length))) cycle
            associate (along => dot_product(misses, effects(:, i))/length, &
                       left => max(0.0_dp, 1 - sum((shares(:, i)/length)**2)) + hidden)
               gain = along**2/left
               factor = along/left/length
            end associate
            if (factor < 0 .and. .not. members(k)%is_linear) cycle
            if (members(k)%is_linear) then
               associate (j => members(k)%own(maxloc(members(k)%powers, dim=1)))
                  if (factor > 0 .and. site%limits%upper(j) <= 0) gain = forbidden*gain
                  if (factor < 0 .and. site%limits%lower(j) >= 0) gain = forbidden*gain
               end associate
            end if
            if (factor*size_of(members(k), points(:, i))*usual_sign < 0) gain = contrary*gain
            if (.not. gain > most) cycle
            most = gain
            best = points(:, i)
            call scale(members(k), factor, best)
         end do
      end do
   end function newcomer

   !> The first of the parameters that scale a term, or 1.
   pure real(dp) function size_of(one, values)
      type(member), intent(in) :: one
      real(dp), intent(in) :: values(:)

      size_of = 1
      if (any(one%powers /= 0)) size_of = values(one%own(findloc(one%powers /= 0, .true., dim=1)))
   end function size_of

   pure subroutine scale(one, factor, values)
      type(member), intent(in) :: one
      real(dp), intent(in) :: factor
      real(dp), intent(inout) :: values(:)

      if (one%is_linear) then
         values(one%own) = merge(factor, 1.0_dp, one%powers /= 0)*values(one%own)
      else
         values(one%own) = values(one%own)*factor**one%powers
      end if
   end subroutine scale

   !> Values with term k drawn afresh, or as a change to one of its kin or to the best draw so far.
   function drawn_for(site, members, k, now, kin, best) result(values)
      type(ground), intent(inout) :: site
      type(member), intent(in) :: members(:)
      integer, intent(in) :: k, kin(:)
      type(state), intent(in) :: now
      real(dp), intent(in) :: best(:)
      real(dp), allocatable :: values(:)
      integer, allocatable :: own(:), chosen(:)
      logical :: is_shared(size(now%values))
      real(dp) :: odds
      integer :: i

      associate (one => members(k), dice => site%draws%dice)
         own = pack(one%own, site%drawn(one%own) .and. .not. (one%is_linear .and. one%powers /= 0))
         values = now%values
         chosen = own
         odds = dice%uniform()
         if (size(own) == 0) then
            continue
         else if (size(best) > 0) then
            values = best
            chosen = [own(dice%pick(size(own)))]
         else if (size(kin) > 0 .and. odds < imitating) then
            values(one%own) = values(members(kin(dice%pick(size(kin))))%own)
            chosen = pack(own, site%draws%sets_apart(own) > 0 .or. own == one%own(one%lead))
         else if (.not. any(now%is_on)) then  ! the first term also settles what the terms share
            is_shared = site%drawn .and. site%model%parameters_under(one%nodes)
            is_shared(one%own) = .false.
            chosen = [own, indices_of(is_shared)]
         end if
         call site%draws%draw_some(chosen, site%limits, values)
         if (.not. one%is_linear .or. size(best) > 0) return
         own = pack(one%own, one%powers /= 0)
         values(own) = [1.0_dp, (2*dice%uniform() - 1, i=2, size(own))]
      end associate
   end function drawn_for

   !> What a term adds to the weighted model. That of a linear one is taken at its onset, where it
   !> is exact however the sum is used.
   function effect_of(site, one, alone, values, beside) result(effect)
      type(ground), intent(inout) :: site
      type(member), intent(in) :: one
      type(formula_source), intent(inout) :: alone
      real(dp), intent(in) :: values(:), beside(:)
      real(dp), allocatable :: effect(:), slopes(:, :)
      real(dp) :: onset(size(values))

      if (one%is_linear) then
         onset = values
         call scale(one, 0.0_dp, onset)
         associate (amplitudes => pack(one%own, one%powers /= 0))
            call site%evaluate(alone, onset, amplitudes, effect, slopes)
            effect = matmul(slopes, values(amplitudes))
         end associate
      else
         call site%evaluate(alone, values, [integer ::], effect, slopes)
         effect = effect - beside
      end if
      if (.not. all(is_finite(effect))) effect = 0
   end function effect_of

   !> The values with term k as one half of the worst fitted of its kin; or none.
   function split(members, k, now, columns, slopes) result(values)
      type(member), intent(in) :: members(:)
      integer, intent(in) :: k, columns(:)
      type(state), intent(in) :: now
      real(dp), intent(in) :: slopes(:, :)
      real(dp), allocatable :: values(:)
      real(dp) :: shape(size(slopes, 1)), worst, step
      integer :: i, j

      allocate (values(0))
      worst = 0
      do i = 1, size(members)
         if (.not. (now%is_on(i) .and. are_alike(members(i), members(k)))) cycle
         associate (one => members(i), own => members(i)%own, new => members(k)%own)
            shape = 0
            do j = 1, size(own)
               shape = shape + one%powers(j)*now%values(own(j))* &
                       slopes(:, findloc(columns, own(j), dim=1))
            end do
            if (.not. norm(shape) > 0) cycle
            if (.not. norm(now%misses*shape)/maxval(abs(shape)) > worst) cycle
            associate (slope => slopes(:, findloc(columns, own(one%lead), dim=1)), &
                       unit => shape/norm(shape))
               step = apart*norm(shape)/norm(slope - unit*dot_product(unit, slope))
            end associate
            if (.not. is_finite(step)) cycle
            worst = norm(now%misses*shape)/maxval(abs(shape))
            values = now%values
            associate (lead => own(one%lead), new_lead => new(one%lead))
               values(new) = values(own)
               if (one%powers(one%lead) == 0 .and. step < abs(values(lead)) .or. &
                  values(lead) == 0) then
                  values([lead, new_lead]) = values(lead) + [-step, step]
               else
                  values([lead, new_lead]) = values(lead)*exp([-1, 1]*min(1.0_dp, &
                     step/abs(values(lead))))
               end if
            end associate
            call scale(one, 0.5_dp, values)
            call scale(members(k), 0.5_dp, values)
         end associate
      end do
   end function split

   !> The term at this place, when they are in the order of their sizes over their errors.
   pure integer function weakest(members, now, place)
      type(member), intent(in) :: members(:)
      type(state), intent(in) :: now
      integer, intent(in) :: place
      real(dp) :: strengths(size(members))
      integer :: order(size(members)), k

      do k = 1, size(members)
         strengths(k) = abs(size_of(members(k), now%values))/size_of(members(k), now%spreads)
      end do
      order = order_of(strengths)
      weakest = order(place)
   end function weakest

   !> Terms that are alike are put in the order of their places.
   pure subroutine sort_terms(members, values)
      type(member), intent(in) :: members(:)
      real(dp), intent(inout) :: values(:)
      real(dp) :: before(size(values))
      integer, allocatable :: kin(:), order(:)
      integer :: k, i

      before = values
      do k = 1, size(members)
         if (.not. members(k)%is_free .or. any(are_alike(members(:k - 1), members(k)))) cycle
         kin = indices_of(are_alike(members, members(k)))
         order = order_of([(before(members(kin(i))%own(members(k)%lead)), i=1, size(kin))])
         do i = 1, size(kin)
            values(members(kin(i))%own) = before(members(kin(order(i)))%own)
         end do
      end do
   end subroutine sort_terms

end module srrfit_builder
