! Passes over rows and triangles. Compiled with reassociation.
! A strided matrix is a flat array a, whose element (i, j) is a(starts(j) + (i - 1)*stride).

!> Weights 1/sigma, their range, and how many are not zero. A sigma that is not positive gives NaN.
subroutine weigh(n, sigma, weights, lightest, heaviest, used)
   integer, intent(in) :: n
   real(dp), intent(in) :: sigma(n)
   real(dp), intent(out) :: weights(n), lightest, heaviest
   integer, intent(out) :: used
   integer(i8) :: bits, low, high, left_out
   integer :: i

   low = transfer(infinity, low)
   high = 0
   left_out = 0
   do i = 1, n
      weights(i) = merge(1/sigma(i), nan, sigma(i) > 0)
      bits = transfer(weights(i), bits)
      low = min(low, bits)
      high = max(high, bits)
      left_out = left_out + merge(1_i8, 0_i8, bits == 0)
   end do
   lightest = transfer(low, lightest)
   heaviest = transfer(high, heaviest)
   if (left_out > 0) lightest = minval(weights, weights > 0)
   used = n - int(left_out)
end subroutine weigh

!> Weighted residuals, with the sums of squares of these and of the weighted model.
!> On entry, values holds the model; on return, the unweighted residuals.
subroutine subtract(n, y, weights, values, weighted, misfit, model)
   integer, intent(in) :: n
   real(dp), intent(in) :: y(n), weights(n)
   real(dp), intent(inout) :: values(n)
   real(dp), intent(out) :: weighted(n), misfit, model
   integer :: i

   misfit = 0
   model = 0
   do i = 1, n
      model = model + merge(0.0_dp, (values(i)*weights(i))**2, weights(i) == 0)
      values(i) = y(i) - values(i)
      weighted(i) = merge(0.0_dp, values(i)*weights(i), weights(i) == 0)
      misfit = misfit + weighted(i)**2
   end do
end subroutine subtract

!> Copy n weighted rows of a strided matrix into a block.
subroutine load(n, m, ld, length, a, starts, stride, weights, block)
   integer, intent(in) :: n, m, ld
   integer(i8), intent(in) :: length, starts(m), stride
   real(dp), intent(in) :: a(length), weights(n)
   real(dp), intent(inout) :: block(ld, m)
   integer(i8) :: at
   integer :: i, j, first, done

   done = 0
   if (stride == 1) then
      ! Four columns at once keep more requests to memory in flight.
      do j = 1, m - 3, 4
         !GCC$ ivdep
         do i = 1, n
            block(i, j) = weights(i)*a(starts(j) + i - 1)
            block(i, j + 1) = weights(i)*a(starts(j + 1) + i - 1)
            block(i, j + 2) = weights(i)*a(starts(j + 2) + i - 1)
            block(i, j + 3) = weights(i)*a(starts(j + 3) + i - 1)
         end do
      end do
      do j = 4*(m/4) + 1, m
         block(:n, j) = weights*a(starts(j):starts(j) + n - 1)
      end do
      return
   end if
   ! Eight rows at a time, so that memory is read nearly in order.
   do first = 0, n - 8, 8
      !GCC$ novector
      do j = 1, m
         at = starts(j) + first*stride
         !GCC$ unroll 0
         do i = 1, 8
            block(first + i, j) = weights(first + i)*a(at + (i - 1)*stride)
         end do
      end do
      done = first + 8
   end do
   do i = done + 1, n
      block(i, :) = weights(i)*a(starts + (i - 1)*stride)
   end do
end subroutine load

!> n rows of a strided matrix times the vector p.
subroutine multiply(n, m, length, a, origin, row_stride, column_stride, p, values)
   integer, intent(in) :: n, m
   integer(i8), intent(in) :: length, origin, row_stride, column_stride
   real(dp), intent(in) :: a(length), p(m)
   real(dp), intent(out) :: values(n)
   real(dp) :: sums(4)
   integer(i8) :: at, across
   integer :: i, j, done

   values = 0
   done = 0
   across = column_stride
   if (row_stride == 1) then
      do j = 1, m - 3, 4
         at = origin + (j - 1)*across - 1
         do i = 1, n
            values(i) = values(i) + p(j)*a(at + i) + p(j + 1)*a(at + across + i) &
                        + p(j + 2)*a(at + 2*across + i) + p(j + 3)*a(at + 3*across + i)
         end do
      end do
      do j = 4*(m/4) + 1, m
         at = origin + (j - 1)*across
         values = values + p(j)*a(at:at + n - 1)
      end do
      return
   else if (column_stride == 1 .and. m >= 8) then
      do i = 1, n - 3, 4
         at = origin + (i - 1)*row_stride - 1
         sums = 0
         do j = 1, m
            sums(1) = sums(1) + p(j)*a(at + j)
            sums(2) = sums(2) + p(j)*a(at + row_stride + j)
            sums(3) = sums(3) + p(j)*a(at + 2*row_stride + j)
            sums(4) = sums(4) + p(j)*a(at + 3*row_stride + j)
         end do
         values(i:i + 3) = sums
      end do
      done = 4*(n/4)
   end if
   do j = 1, m
      at = origin + (j - 1)*across
      do i = done + 1, n
         values(i) = values(i) + p(j)*a(at + (i - 1)*row_stride)
      end do
   end do
end subroutine multiply

!> The inverse of the upper triangle r(:m, :m), eight columns for each reading of r.
subroutine invert(m, ld, r, inverse)
   integer, intent(in) :: m, ld
   real(dp), intent(in) :: r(ld, m)
   real(dp), intent(out) :: inverse(m, m)
   real(dp) :: element
   integer :: first, last, j, k

   inverse = 0
   do first = 1, m, 8
      last = min(m, first + 7)
      do k = last, 1, -1
         if (k >= first) inverse(k, k) = 1
         do j = max(first, k), last
            element = inverse(k, j)/r(k, k)
            inverse(k, j) = element
            inverse(:k - 1, j) = inverse(:k - 1, j) - element*r(:k - 1, k)
         end do
      end do
   end do
end subroutine invert

!> The product of root and its transpose. Zeros are skipped, since root is mostly a triangle.
subroutine gram(m, n, root, square)
   integer, intent(in) :: m, n
   real(dp), intent(in) :: root(m, n)
   real(dp), intent(out) :: square(m, m)
   integer :: first, j, k

   square = 0
   do first = 1, m, 8
      do k = 1, n
         do j = first, min(m, first + 7)
            if (root(j, k) /= 0) square(:j, j) = square(:j, j) + root(j, k)*root(:j, k)
         end do
      end do
   end do
   do j = 1, m - 1
      square(j + 1:, j) = square(j, j + 1:)
   end do
end subroutine gram
