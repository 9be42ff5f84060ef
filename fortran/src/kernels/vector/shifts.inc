! The steps by which each datum's x moves to the nearest point of a curve: see srrfit_shifts.
! Shifts, misses and slopes are in units of the errors. Arrays have a row for each datum.

!> Begin with no shift, and no best point.
subroutine begin_shifts(n, k, sigma, weights, sigma_x, units, best, paths)
   integer, intent(in) :: n, k
   real(dp), intent(in) :: sigma(n)
   real(dp), intent(inout) :: sigma_x(n, k)
   real(dp), intent(out) :: weights(n), units(n, k), best(n, 5), paths(n, k, 3)
   integer :: i, j

   weights = 1/sigma
   do j = 1, k
      do i = 1, n
         sigma_x(i, j) = masked(weights(i), sigma_x(i, j))
         units(i, j) = masked(sigma_x(i, j), 1/max(sigma_x(i, j), tiny(sigma)))
      end do
   end do
   paths = 0
   best(:, 1) = infinity
   best(:, 2) = 1
   best(:, 3:) = 0
end subroutine begin_shifts

!> Keep each probe that is no further from its datum, and make the next, unless all have settled
!> or this is the last. Gauss-Newton's steps leave out the curve's bend, so the secant of the fall
!> along the last step sets the length of the next.
subroutine step_shifts(n, k, x, y, weights, sigma_x, units, values, slopes, cost, length, gain, &
                       miss, noise, shift, slope, way, probe, finished)
   integer, intent(in) :: n, k
   real(dp), intent(in) :: x(n, k), y(n), weights(n), sigma_x(n, k), units(n, k)
   real(dp), intent(in) :: values(n), slopes(n, k)
   real(dp), dimension(n), intent(inout) :: cost, length, gain, miss, noise
   real(dp), dimension(n, k), intent(inout) :: shift, slope, way, probe
   logical, intent(inout) :: finished
   real(dp), parameter :: retreat = 0.25_dp, longest = 16
   !> Of a datum's share of chi2: what a further step may still have to gain.
   real(dp), parameter :: settled = 1e-11_dp
   integer, parameter :: strip = 128
   real(dp), dimension(strip) :: new_miss, new_cost, steep, along, fall, new_noise, kept
   real(dp) :: d, s, secant
   integer(i8) :: unsettled
   integer :: first, i, j, r, rows

   unsettled = 0
   do first = 0, n - 1, strip
      rows = min(strip, n - first)
      do i = 1, rows
         r = first + i
         new_miss(i) = (y(r) - values(r))*weights(r)
         new_cost(i) = new_miss(i)**2
         steep(i) = 1
         along(i) = new_miss(i)
         fall(i) = 0
         new_noise(i) = abs(values(r))*weights(r)
      end do
      do j = 1, k
         do i = 1, rows
            r = first + i
            d = masked(units(r, j), (probe(r, j) - x(r, j))*units(r, j))
            s = scaled_slope(slopes(r, j), sigma_x(r, j), weights(r))
            new_cost(i) = new_cost(i) + d**2
            steep(i) = steep(i) + s**2
            along(i) = along(i) + s*d
            fall(i) = fall(i) + way(r, j)*(new_miss(i)*s - d)
            new_noise(i) = new_noise(i) + abs(probe(r, j))*units(r, j)*(1 + abs(s))
         end do
      end do
      do i = 1, rows
         r = first + i
         d = 4*eps*new_noise(i)
         kept(i) = merge(1.0_dp, 0.0_dp, new_cost(i) + 0*steep(i) <= cost(r)*(1 + 4*eps) &
             + d*abs(new_miss(i)))
         secant = length(r)*gain(r)/max(gain(r) - fall(i), retreat*gain(r), tiny(d))
         secant = either(gain(r) - (settled*cost(r) + d**2), min(longest, secant), length(r))
         length(r) = either(kept(i), secant, retreat*length(r))
         cost(r) = either(kept(i), new_cost(i), cost(r))
         miss(r) = either(kept(i), new_miss(i), miss(r))
         noise(r) = either(kept(i), d, noise(r))
         along(i) = along(i)/steep(i)
         gain(r) = 0
         fall(i) = 0
      end do
      do j = 1, k
         do i = 1, rows
            r = first + i
            d = masked(units(r, j), (probe(r, j) - x(r, j))*units(r, j))
            s = scaled_slope(slopes(r, j), sigma_x(r, j), weights(r))
            shift(r, j) = either(kept(i), d, shift(r, j))
            slope(r, j) = either(kept(i), s, slope(r, j))
            way(r, j) = either(kept(i), s*along(i) - d, way(r, j))
            gain(r) = gain(r) + way(r, j)**2
            fall(i) = fall(i) + way(r, j)*slope(r, j)
         end do
      end do
      do i = 1, rows
         r = first + i
         gain(r) = gain(r) + fall(i)**2
         unsettled = unsettled + merge(1_i8, 0_i8, excess(r) > 0)
      end do
   end do
   finished = finished .or. unsettled == 0
   s = merge(0.0_dp, 1.0_dp, finished)
   do j = 1, k
      do r = 1, n
         probe(r, j) = x(r, j) + sigma_x(r, j)*(shift(r, j) + either(s*excess(r), &
             length(r)*way(r, j), 0.0_dp))
      end do
   end do

contains

   real(dp) function excess(r)
      integer, intent(in) :: r
      excess = length(r)*gain(r) - (settled*cost(r) + noise(r)**2)
   end function excess

end subroutine step_shifts

!> The first if the choice is positive. By value, so that both are loaded and the loop vectorises.
elemental real(dp) function either(choice, first, second)
   real(dp), intent(in), value :: choice, first, second
   either = merge(first, second, choice > 0)
end function either

!> A root is infinitely steep at its end, where any steep slope serves.
elemental real(dp) function scaled_slope(slope, sigma_x, weight) result(s)
   real(dp), intent(in), value :: slope, sigma_x, weight

   s = masked(sigma_x, slope*sigma_x*weight)
   s = either(abs(s) - 1/eps, sign(1/eps, s), s)
end function scaled_slope

!> The stand-in comes in as the model at the data. scales are what its derivatives are of the
!> model's at the probe, and residuals the misses in y.
subroutine end_shifts(n, k, y, sigma, cost, length, gain, miss, noise, shift, slope, stand_in, &
                      scales, residuals)
   integer, intent(in) :: n, k
   real(dp), dimension(n), intent(in) :: y, sigma, cost, length, gain, miss, noise
   real(dp), intent(in) :: shift(n, k), slope(n, k)
   real(dp), intent(inout) :: stand_in(n)
   real(dp), intent(out) :: scales(n), residuals(n)
   real(dp), parameter :: smooth = 1e-8_dp  ! a larger gain is left only at a kink or an end
   real(dp) :: distance, limit, is_used
   integer :: i, j

   scales = 1
   residuals = miss
   do j = 1, k
      scales = scales + slope(:, j)**2
      residuals = residuals + slope(:, j)*shift(:, j)
   end do
   scales = 1/sqrt(scales)
   residuals = residuals*scales
   do i = 1, n
      limit = smooth*cost(i) + (4*noise(i))**2
      if (.not. (gain(i) > limit .and. gain(i)*length(i) < limit)) cycle
      residuals(i) = sign(sqrt(cost(i)), miss(i))
      scales(i) = miss(i)/residuals(i)
   end do
   do i = 1, n
      is_used = huge(limit) - sigma(i)
      distance = residuals(i) + 0*cost(i)
      residuals(i) = either(is_used, miss(i)*sigma(i), y(i) - stand_in(i))
      stand_in(i) = either(is_used, y(i) - distance*sigma(i), stand_in(i))
   end do
end subroutine end_shifts
