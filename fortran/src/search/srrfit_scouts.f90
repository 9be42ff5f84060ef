!> Ways to find starts that cost more than plain draws, for a search that is in doubt.
module srrfit_scouts
   use srrfit_base, only: dp, order_of, pi, indices_of, is_finite, norm
   use srrfit_formula_source, only: formula_source
   use srrfit_ground, only: ground, trial, orthonormalise
   implicit none
   private
   public :: hop, grow, unfold, to_size

   integer, parameter :: draws_a_hop = 40, cycles_a_hop = 30
   real(dp), parameter :: most_work = 5e9_dp

contains

   !> Fit the best of some draws, again and again, with the sizes in logarithms. Every other time,
   !> only a few parameters of the best fit so far are drawn.
   type(trial) function hop(site, values, hops) result(best)
      type(ground), intent(inout), target :: site
      real(dp), intent(in) :: values(:)
      integer, intent(in) :: hops
      type(formula_source) :: source
      type(trial) :: found, start
      real(dp) :: point(size(values)), powers(size(values))
      logical :: redrawn(size(values)), in_logs(size(values))
      integer :: k, i, j

      site%work = 0
      call site%source_of(source)
      powers = scaling_of_all(site, source, values)
      in_logs = site%draws%are_sizes() .or. site%draws%are_exponents()
      in_logs = in_logs .and. site%drawn .or. powers /= 0 .and. any(powers < 0)
      do k = 1, hops
         start = trial()
         do i = 1, draws_a_hop
            if (mod(i, 20) == 0) call site%sketch()
            point = values
            redrawn = site%drawn
            if (mod(k, 2) == 0 .and. allocated(best%values)) then
               point = best%values
               redrawn = [(site%draws%dice%pick(3) == 1, j=1, size(values))] .and. site%drawn
               associate (drawn => indices_of(site%drawn))
                  redrawn(drawn(1 + mod(k/2, size(drawn)))) = .true.
               end associate
            end if
            call site%draws%draw_some(indices_of(redrawn), site%limits, point)
            found = to_size(site, source, point, powers)
            if (found%loss < start%loss) start = found
         end do
         if (.not. allocated(start%values)) cycle
         found = site%descend(start%values, .not. site%limits%fixed, cycles_a_hop, in_logs)
         if (found%loss < best%loss) best = found
         if (site%work > most_work) exit
      end do
   end function hop

   !> The powers by which the whole formula scales, if a nonlinear parameter has any.
   function scaling_of_all(site, source, values) result(powers)
      type(ground), intent(inout) :: site
      type(formula_source), intent(inout) :: source
      real(dp), intent(in) :: values(:)
      integer, parameter :: tries = 12  ! since a draw may hide the effect of a parameter
      real(dp) :: powers(size(values)), point(size(values))
      integer :: try

      powers = 0
      associate (own => indices_of(site%drawn .or. site%solved))
         do try = 1, tries
            point = merge(1.0_dp, values, site%solved)
            call site%draws%draw_some(indices_of(site%drawn), site%limits, point)
            powers(own) = site%scaling_of(source, point, own, 0*site%y)
            if (any(powers /= 0)) exit
         end do
      end associate
      if (.not. any(powers /= 0 .and. site%drawn)) powers = 0
   end function scaling_of_all

   !> The point scaled to the size of the data, and with its linear parameters solved for.
   type(trial) function to_size(site, source, values, powers) result(found)
      type(ground), intent(inout) :: site
      type(formula_source), intent(inout) :: source
      real(dp), intent(in) :: values(:), powers(:)
      real(dp), allocatable :: model(:), slopes(:, :), triangle(:, :), step(:)
      real(dp) :: factor
      integer :: j

      found%values = merge(0.0_dp, values, site%solved)
      associate (linear => indices_of(site%solved))
         call site%evaluate(source, found%values, linear, model, slopes)
         factor = dot_product(model, site%y/site%sigma)/sum(model**2)
         if (any(powers /= 0) .and. factor > 0 .and. is_finite(factor)) then
            found%values = found%values*factor**powers
            call site%evaluate(source, found%values, linear, model, slopes)
         end if
         if (.not. (all(is_finite(model)) .and. all(is_finite(slopes)))) return
         found%misses = site%y/site%sigma - model
         call orthonormalise(slopes, triangle)
         step = matmul(found%misses, slopes)
         if (size(linear) > 0) found%misses = found%misses - matmul(slopes, step)
         do j = size(linear), 1, -1
            if (triangle(j, j) > 0) step(j) = (step(j) - &
               dot_product(triangle(j, j + 1:), step(j + 1:)))/triangle(j, j)
         end do
         found%values(linear) = step
      end associate
      found%loss = norm(found%misses)
      site%work = site%work + real(size(site%y), dp)*source%cost
   end function to_size

   !> For a wave whose pace changes: search a short stretch, in which it has few cycles, and then
   !> follow that fit as the stretch grows. The stretch is around this share of the rows.
   type(trial) function grow(site, values, place) result(found)
      type(ground), intent(inout), target :: site
      real(dp), intent(in) :: values(:), place
      integer, parameter :: hops = 8, rows_a_parameter = 8, parts = 10
      real(dp), parameter :: growth = 1.5_dp
      real(dp), allocatable :: x(:, :), y(:), sigma(:)
      integer, allocatable :: order(:)
      integer :: n, length, first

      n = size(site%y)
      length = max(n/parts, rows_a_parameter*count(.not. site%limits%fixed))
      if (2*length > n .or. site%draws%wave_column == 0) return
      x = site%x
      y = site%y
      sigma = site%sigma
      order = order_of(x(:, site%draws%wave_column))
      do
         first = 1 + nint(place*(n - length))
         associate (rows => order(first:first + length - 1))
            if (allocated(found%values)) then
               site%x = x(rows, :)
               site%y = y(rows)
               site%sigma = sigma(rows)
               found = site%descend((found%values), .not. site%limits%fixed, cycles_a_hop, &
                                    spread(.false., 1, size(values)))
            else
               call site%take_rows(x(rows, :), y(rows), sigma(rows))
               found = hop(site, values, hops)
            end if
         end associate
         if (length == n .or. .not. is_finite(found%loss)) exit
         length = min(n, nint(growth*length))
      end do
      call site%take_rows(x, y, sigma)
   end function grow

   !> Evenly spaced data cannot tell a wave from its aliases. Bring each frequency as low as it goes
   !> without a worse fit. A squared sine has aliases at half the usual spacing.
   type(trial) function unfold(site, values) result(best)
      type(ground), intent(inout), target :: site
      real(dp), intent(in) :: values(:)
      real(dp), parameter :: as_good = 1.0001_dp
      type(formula_source) :: source
      type(trial) :: found, start
      real(dp) :: point(size(values)), rate, period
      logical :: none(size(values))
      integer :: j, halves, i

      none = .false.
      call site%source_of(source)
      best = site%descend(values, none, 0, none)
      do j = 1, size(values)
         do halves = 2, 1, -1
            rate = site%draws%rate_of(j, best%values)
            period = halves*pi/site%draws%step
            if (.not. (site%drawn(j) .and. rate > period/2 .and. is_finite(rate))) cycle
            start = trial()
            do i = 1, draws_a_hop
               point = best%values
               call site%draws%set_rate(j, abs(rate - period*anint(rate/period)), point)
               call site%draws%draw_some(site%draws%phases_with(j), site%limits, point)
               found = to_size(site, source, point, 0*values)
               if (found%loss < start%loss) start = found
            end do
            if (.not. allocated(start%values)) cycle
            found = site%descend(start%values, .not. site%limits%fixed, cycles_a_hop, none)
            if (found%loss <= as_good*best%loss + 1e-9_dp*norm(site%y/site%sigma)) best = found
         end do
      end do
   end function unfold

end module srrfit_scouts
