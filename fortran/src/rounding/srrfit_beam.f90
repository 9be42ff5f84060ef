!> A beam search on a factor, for the decimals with the fewest digits whose chi2 is in a budget.
!> In any one order of the parameters the loss is a sum of squares, one for each row of the
!> triangle, so partial solutions can be extended a parameter at a time.
module srrfit_beam
   use srrfit_base, only: dp, i8, norm, select_smallest
   use srrfit_decimal, only: decimal_value, leading_place, max_digits
   use srrfit_factor, only: triangular_factor
   implicit none
   private
   public :: candidate, search_order, enter

   !> Partial solutions this many digits behind the best are not worth keeping.
   real(dp), parameter :: widest_gap = 5
   integer, parameter :: per_total = 3  ! solutions kept for each number of digits

   integer :: power  ! only the index of these tables
   integer(i8), parameter :: tens(0:18) = [(10_i8**power, power=0, 18)]
   real(dp), parameter :: powers(-307:308) = [(10.0_dp**power, power=-307, 308)]

   type :: candidate
      integer :: digits = huge(1)
      real(dp) :: misfit = 0  !< the root of chi2, on the factor
      real(dp), allocatable :: values(:)
      integer :: first = 0  !< the column that was rounded first
   end type candidate

   !> One parameter's decimal, multiple*10^place, added to a partial solution of the level before.
   type :: choice
      integer(i8) :: multiple = 0
      integer :: place = 0, parent = 0, digits = 0
      real(dp) :: loss = 0  !< as a fraction of the budget
      real(dp) :: score = 0
   end type choice

   !> The best choices offered so far at one level.
   type :: beam
      type(choice), allocatable :: choices(:)
      integer :: n = 0, width = 0
      real(dp) :: worst = 0  !< the score to beat
      real(dp) :: exchange = 0  !< digits that the rest will need for each e-fold less budget
   end type beam

contains

   !> Round the columns in this order, last first, and enter the results in shortlist, which keeps
   !> the best few for each number of digits and stays sorted.
   subroutine search_order(factor, origin, lower, upper, allowed, order, width, shortlist)
      type(triangular_factor), intent(in) :: factor
      real(dp), intent(in) :: origin(:), lower(:), upper(:), allowed
      integer, intent(in) :: order(:), width
      type(candidate), intent(inout) :: shortlist(:)
      type(triangular_factor) :: ordered
      type(choice), allocatable :: history(:, :)
      real(dp), allocatable :: r(:, :), z(:, :), next_z(:, :), spare(:, :)
      real(dp) :: offset
      type(beam) :: level
      integer :: m, k, j, state, n_states

      m = size(order)
      ordered = factor
      call ordered%keep(order)
      if (.not. allowed > ordered%rest()) return
      r = ordered%r/(sqrt(allowed - ordered%rest())*sqrt(allowed + ordered%rest()))
      allocate (history(width, m + 1), z(m, width), next_z(m, width), level%choices(2*width))
      z(:, 1) = r(:m, m + 1)
      n_states = 1
      do k = m, 1, -1
         j = order(k)
         ! The solutions within a loss B of the k - 1 parameters to come number
         ! B^((k-1)/2) 10^digits.
         level%exchange = max(k - 1.0_dp, 0.02_dp)/2/log(10.0_dp)
         level%worst = huge(1.0_dp)
         ! A sample of the states foretells the score to beat, which saves taking many choices
         ! only to drop them again.
         if (n_states >= width/2 .and. width >= 100) call fill_level(8, width/7)
         call fill_level(1, width)
         n_states = level%n
         history(:n_states, k) = level%choices(:n_states)
         do state = 1, n_states
            associate (made => history(state, k))
               offset = made%multiple*powers(made%place) - origin(j)
               next_z(:k - 1, state) = z(:k - 1, made%parent) - offset*r(:k - 1, k)
            end associate
         end do
         call move_alloc(z, spare)
         call move_alloc(next_z, z)
         call move_alloc(spare, next_z)
      end do
      call enter_best(factor, origin, lower, upper, allowed, order, history(:, :m), n_states, &
                      shortlist)

   contains

      subroutine fill_level(spacing, room)
         integer, intent(in) :: spacing, room

         level%n = 0
         level%width = room
         do state = 1, n_states, spacing
            call extend(level, history(state, k + 1), state, origin(j), z(k, state), r(k, k), &
                        lower(j) - spacing_of(lower(j)), upper(j) + spacing_of(upper(j)))
         end do
         call trim_beam(level)
      end subroutine fill_level

   end subroutine search_order

   !> Offer every decimal that could make the beam, from the coarsest place down.
   subroutine extend(level, from, state, origin, z, diagonal, lower, upper)
      type(beam), intent(inout) :: level
      type(choice), intent(in) :: from
      integer, intent(in) :: state
      real(dp), intent(in) :: origin, z, diagonal, lower, upper
      real(dp) :: centre, reach, base, slope
      integer(i8) :: multiple, nearest
      integer :: place, leading, finest, direction
      logical :: taken

      base = from%digits - level%exchange*log(1 - from%loss)
      centre = max(lower, min(upper, origin + z/diagonal))
      reach = sqrt(1 - from%loss)/abs(diagonal)
      if (base >= level%worst .or. .not. abs(centre) + reach < 1e300_dp) return
      slope = level%exchange/(1 - from%loss)
      place = 0
      multiple = 0
      call offer(taken)
      leading = leading_place(max(abs(centre), 0.01_dp*reach, 1e-300_dp))
      finest = max(-307, leading - max_digits + 1)
      do place = coarsest_place(centre, reach, leading, finest), finest, -1
         if (base + max(1, leading - place) >= level%worst) exit
         nearest = floor(centre/powers(place), i8)
         do direction = -1, 1, 2
            multiple = nearest + max(0, direction)
            do
               if (mod(multiple, 10_i8) /= 0) then  ! the others were offered at a coarser place
                  call offer(taken)
                  if (.not. taken) then
                     ! Towards zero, the next decade has a digit fewer, and may still do.
                     if (multiple*direction > 0 .or. abs(multiple) < 10) exit
                     multiple = -direction*tens(digits_in(multiple) - 1)
                  end if
               end if
               multiple = multiple + direction
            end do
         end do
      end do

   contains

      subroutine offer(taken)
         logical, intent(out) :: taken
         real(dp) :: value, added, loss, score
         integer :: digits

         value = multiple*powers(place)
         added = (z - diagonal*(value - origin))**2
         loss = from%loss + added
         digits = digits_in(multiple)
         ! The score lies above its tangent, which turns most offers away without a logarithm.
         taken = base + digits + slope*added < level%worst .and. loss < 1 .and. &
                 value >= lower .and. value <= upper
         if (.not. taken) return
         digits = from%digits + digits
         score = digits - level%exchange*log(1 - loss)
         taken = score < level%worst
         if (.not. taken) return
         level%n = level%n + 1
         level%choices(level%n) = choice(multiple, place, state, digits, loss, score)
         level%worst = min(level%worst, score + widest_gap)
         if (level%n == 2*level%width) call trim_beam(level)
      end subroutine offer

   end subroutine extend

   !> No multiple of a coarser place than this, save 0, is within reach of centre.
   pure integer function coarsest_place(centre, reach, leading, finest) result(place)
      real(dp), intent(in) :: centre, reach
      integer, intent(in) :: leading, finest
      real(dp) :: margin

      margin = reach + 8*epsilon(reach)*abs(centre) + tiny(reach)
      place = max(finest, leading_place(margin))
      do while (place <= leading .and. place < 307)
         if (abs(centre - powers(place + 1)*floor(centre/powers(place + 1) + 0.5_dp, i8)) &
             > margin) exit
         place = place + 1
      end do
   end function coarsest_place

   !> The search's products can miss a decimal bound by a bit; enter_best checks exactly.
   elemental real(dp) function spacing_of(bound)
      real(dp), intent(in) :: bound
      spacing_of = 2*epsilon(bound)*min(abs(bound), huge(bound))
   end function spacing_of

   elemental integer function digits_in(multiple) result(digits)
      integer(i8), intent(in) :: multiple

      ! 1233/4096 is just under log10(2).
      digits = (storage_size(multiple) - leadz(abs(multiple)))*1233/4096
      digits = digits + merge(1, 0, abs(multiple) >= tens(digits))
   end function digits_in

   subroutine trim_beam(level)
      type(beam), intent(inout) :: level
      real(dp) :: scores(level%n), score
      integer :: k, kept, n_equal

      scores = level%choices(:level%n)%score
      if (level%n > level%width) then
         call select_smallest(scores, int(level%width, i8))
         level%worst = min(level%worst, scores(level%width))
      end if
      n_equal = level%width - count(scores < level%worst)
      kept = 0
      do k = 1, level%n
         score = level%choices(k)%score
         if (score == level%worst) n_equal = n_equal - 1
         level%choices(kept + 1) = level%choices(k)  ! and kept or not, without a branch
         kept = kept + merge(1, 0, score < level%worst .or. score == level%worst .and. n_equal >= 0)
      end do
      level%n = kept
   end subroutine trim_beam

   subroutine enter_best(factor, origin, lower, upper, allowed, order, history, n_states, shortlist)
      type(triangular_factor), intent(in) :: factor
      real(dp), intent(in) :: origin(:), lower(:), upper(:), allowed
      integer, intent(in) :: order(:), n_states
      type(choice), intent(in) :: history(:, :)
      type(candidate), intent(inout) :: shortlist(:)
      real(dp) :: scores(n_states), values(size(order))
      type(candidate) :: found
      integer :: m, total, rank, state, k

      m = size(order)
      scores = history(:n_states, 1)%score
      if (n_states == 0) return
      do total = minval(history(:n_states, 1)%digits), maxval(history(:n_states, 1)%digits)
         do rank = 1, per_total
            state = minloc(scores, dim=1, &
                           mask=history(:n_states, 1)%digits == total .and. scores < huge(1.0_dp))
            if (state == 0) exit
            scores(state) = huge(1.0_dp)
            do k = 1, m
               values(order(k)) = decimal_value(history(state, k)%multiple, history(state, k)%place)
               state = history(state, k)%parent
            end do
            found%digits = total
            found%values = values
            found%first = order(m)
            found%misfit = norm([factor%r(:m, m + 1) - factor%times(values - origin), &
                                 factor%rest()])
            if (found%misfit > allowed .or. any(values < lower .or. values > upper)) cycle
            call enter(found, shortlist)
         end do
      end do
   end subroutine enter_best

   !> Put a solution in its place in the shortlist, if it has one.
   subroutine enter(found, shortlist)
      type(candidate), intent(in) :: found
      type(candidate), intent(inout) :: shortlist(:)
      integer :: place, last, k

      do k = 1, size(shortlist)
         if (shortlist(k)%digits /= found%digits) cycle
         if (all(shortlist(k)%values == found%values)) return
      end do
      place = 1 + count(shortlist%digits < found%digits .or. &
                        shortlist%digits == found%digits .and. shortlist%misfit <= found%misfit)
      last = size(shortlist)
      if (count(shortlist%digits == found%digits) == per_total) then
         last = count(shortlist%digits <= found%digits)
      end if
      if (place > last) return
      do k = last, place + 1, -1
         shortlist(k) = shortlist(k - 1)
      end do
      shortlist(place) = found
   end subroutine enter

end module srrfit_beam
