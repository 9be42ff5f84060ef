! Small fits side by side. Every loop runs across the lanes, so no lane can affect another.

!> Add some points of every lane to the products of their weighted rows [J | r], and to the loss.
!> outputs are the registers of the model and of its m derivatives. A weight of zero leaves out
!> its point. With counts the weights are 1 or 0, and the loss is the deviance.
subroutine add_lanes(points, m, n_registers, registers, outputs, y, weights, counts, rows, &
    residuals, &
                     products, loss)
   integer, intent(in) :: points, m, n_registers, outputs(0:m)
   real(dp), intent(in) :: registers(lanes*points, n_registers), y(lanes*points), &
       weights(lanes*points)
   logical, intent(in) :: counts
   real(dp), intent(out) :: rows(lanes*points, 0:m), residuals(lanes*points)
   real(dp), intent(inout) :: products(lanes, m + 1, m + 1), loss(lanes)
   integer :: j, k

   if (counts) then
      call weigh_counts(points, registers(:, outputs(0)), y, weights, rows(:, 0), residuals, &
         rows(:, 1), loss)
   else
      rows(:, 0) = weights
      residuals = y - registers(:, outputs(0))
   end if
   do j = 1, m
      call weigh_lanes(points, rows(:, 0), registers(:, outputs(j)), rows(:, j))
      do k = 1, j
         call add_products(points, rows(:, k), rows(:, j), products(:, k, j))
      end do
   end do
   do j = 1, lanes*points
      residuals(j) = masked(rows(j, 0), rows(j, 0)*residuals(j))
   end do
   do j = 1, m
      call add_products(points, rows(:, j), residuals, products(:, j, m + 1))
   end do
   call add_products(points, residuals, residuals, products(:, m + 1, m + 1))
   if (.not. counts) loss = products(:, m + 1, m + 1)
end subroutine add_lanes

elemental real(dp) function masked(weight, x)
   real(dp), intent(in), value :: weight, x
   masked = merge(0.0_dp, x, weight == 0)
end function masked

subroutine weigh_lanes(points, weights, x, weighted)
   integer, intent(in) :: points
   real(dp), intent(in) :: weights(lanes*points), x(lanes*points)
   real(dp), intent(out) :: weighted(lanes*points)
   weighted = masked(weights, weights*x)
end subroutine weigh_lanes

subroutine add_products(points, a, b, sums)
   integer, intent(in) :: points
   real(dp), intent(in) :: a(lanes, points), b(lanes, points)
   real(dp), intent(inout) :: sums(lanes)
   integer :: i, l

   do i = 1, points
      !GCC$ unroll 1
      do l = 1, lanes
         sums(l) = sums(l) + a(l, i)*b(l, i)
      end do
   end do
end subroutine add_products

!> The loss is NaN where the model is negative. The floors are those of srrfit_counts' exact level.
subroutine weigh_counts(points, means, y, weights, scales, residuals, terms, loss)
   integer, intent(in) :: points
   real(dp), dimension(lanes*points), intent(in) :: means, y, weights
   real(dp), dimension(lanes*points), intent(out) :: scales, residuals, terms
   real(dp), intent(inout) :: loss(lanes)
   real(dp) :: variance
   integer :: i

   do i = 1, lanes*points
      variance = max(means(i), merge(1e-200_dp, 1e-10_dp, y(i) > 0))
      scales(i) = masked(weights(i), 1/sqrt(variance))
      residuals(i) = y(i) - means(i)
      terms(i) = max(y(i)*scales(i)**2, tiny(variance))
   end do
   terms = log(terms)
   do i = 1, lanes*points
      variance = y(i)*terms(i) - residuals(i)
      terms(i) = masked(weights(i), merge(nan, 2*variance, means(i) < 0))
   end do
   call add_products(points, terms, weights, loss)
end subroutine weigh_counts

!> Solve each lane's normal equations, with this added to their diagonal. Infinity holds a
!> parameter. gain is the fall in the loss if the model is linear, and variances the diagonal of the
!> inverse. clearance is the least share of a column's square that the earlier ones leave.
subroutine solve_lanes(m, products, damping, step, gain, variances, clearance)
   integer, intent(in) :: m
   real(dp), intent(in) :: products(lanes, m + 1, m + 1), damping(lanes, m)
   real(dp), intent(out) :: step(lanes, m), gain(lanes), variances(lanes, m), clearance(lanes)
   real(dp), parameter :: dependent = 1e-14_dp
   real(dp) :: unit(lanes, m, m + 1), inverse(lanes, m), column(lanes, m), sums(lanes)
   integer :: i, j, k, l

   clearance = 1
   do j = 1, m + 1  ! the factors are unit' * diag(1/inverse) * unit
      do k = 1, min(j, m)
         sums = products(:, k, j)
         do i = 1, k - 1
            sums = sums - unit(:, i, k)*column(:, i)
         end do
         column(:, k) = sums
         if (k < j) unit(:, k, j) = sums*inverse(:, k)
      end do
      if (j > m) exit
      do l = 1, lanes
         sums(l) = sums(l) + damping(l, j)
         inverse(l, j) = 1/sums(l)
         inverse(l, j) = merge(inverse(l, j), 0.0_dp, sums(l) > dependent*products(l, j, j))
         sums(l) = sums(l)/products(l, j, j)
         clearance(l) = merge(sums(l), clearance(l), sums(l) < clearance(l))
      end do
   end do
   gain = 0
   do k = m, 1, -1
      sums = unit(:, k, m + 1)
      gain = gain + sums*column(:, k)
      do i = k + 1, m
         sums = sums - unit(:, k, i)*step(:, i)
      end do
      step(:, k) = sums
      gain = gain + masked(sums, damping(:, k)*sums**2)
   end do
   do j = 1, m  ! row j of the inverse of unit
      variances(:, j) = inverse(:, j)
      do k = j + 1, m
         sums = -unit(:, j, k)
         do i = j + 1, k - 1
            sums = sums - column(:, i)*unit(:, i, k)
         end do
         column(:, k) = sums
         variances(:, j) = variances(:, j) + sums**2*inverse(:, k)
      end do
   end do
end subroutine solve_lanes
