! Passes over rows and triangles. Compiled with reassociation.
! A strided matrix is a flat array a, whose element (i, j) is a(starts(j) + (i - 1)*stride).
! A block reads too little of each array for the CPU to see a stream, so the next is prefetched.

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
   call prefetch(sigma(1), int(n, i8), int(n, i8))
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
   real(dp) :: scaled
   integer :: i

   misfit = 0
   model = 0
   call prefetch(y(1), int(n, i8), int(n, i8))
   do i = 1, n
      scaled = unless_zero(weights(i), values(i)*weights(i))
      model = model + scaled**2
      values(i) = y(i) - values(i)
      weighted(i) = unless_zero(weights(i), values(i)*weights(i))
      misfit = misfit + weighted(i)**2
   end do
end subroutine subtract

!> x, or 0 where the weight is: x may then be NaN. As bits, since a branch would not vectorise.
elemental real(dp) function unless_zero(weight, x)
   real(dp), intent(in) :: weight, x
   unless_zero = transfer(iand(transfer(x, 0_i8), -min(1_i8, transfer(abs(weight), 0_i8))), x)
end function unless_zero

!> Copy n weighted rows of a strided matrix into a block.
subroutine load(n, m, ld, length, a, starts, stride, weights, block)
   integer, intent(in) :: n, m, ld
   integer(i8), intent(in) :: length, starts(m), stride
   real(dp), intent(in) :: a(length), weights(n)
   real(dp), intent(inout) :: block(ld, m)
   integer(i8) :: at
   real(dp) :: tile(4, tile_rows)
   integer :: i, j, first, done, ahead

   done = 0
   ahead = max(tile_rows, 1024/m)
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
      do j = 1, merge(m, 0, m <= 8)
         call prefetch(a(starts(j)), int(n, i8), int(n, i8))
      end do
      return
   end if
   ! A few rows at a time, so that memory is read nearly in order. Where four columns lie side by
   ! side, a fixed stride lets the compiler transpose them in registers.
   do first = 0, n - tile_rows, tile_rows
      if (stride > 0 .and. stride <= 2*m + 8) then
         call prefetch(a(starts(1)), (first + ahead)*stride, tile_rows*stride)
      end if
      j = 1
      do while (j <= m)
         at = starts(j) + first*stride
         if (j + 3 <= m) then
            if (all(starts(j + 1:j + 3) == starts(j) + [1, 2, 3])) then
               do i = 1, tile_rows
                  tile(:, i) = a(at + (i - 1)*stride:at + (i - 1)*stride + 3)
               end do
               call spread_tile(tile, weights(first + 1), block(first + 1, j), &
                                block(first + 1, j + 1), block(first + 1, j + 2), &
                                   block(first + 1, j + 3))
               j = j + 4
               cycle
            end if
         end if
         do i = 1, tile_rows
            block(first + i, j) = weights(first + i)*a(at + (i - 1)*stride)
         end do
         j = j + 1
      end do
      done = first + tile_rows
   end do
   do i = done + 1, n
      block(i, :) = weights(i)*a(starts + (i - 1)*stride)
   end do
end subroutine load

subroutine spread_tile(tile, weights, x1, x2, x3, x4)
   real(dp), intent(in) :: tile(4, tile_rows), weights(tile_rows)
   real(dp), intent(out) :: x1(tile_rows), x2(tile_rows), x3(tile_rows), x4(tile_rows)
   integer :: i

   !GCC$ unroll 1
   do i = 1, tile_rows
      x1(i) = weights(i)*tile(1, i)
      x2(i) = weights(i)*tile(2, i)
      x3(i) = weights(i)*tile(3, i)
      x4(i) = weights(i)*tile(4, i)
   end do
end subroutine spread_tile

!> n rows of a strided matrix times the vector p.
subroutine multiply(n, m, length, a, origin, row_stride, column_stride, p, values)
   integer, intent(in) :: n, m
   integer(i8), intent(in) :: length, origin, row_stride, column_stride
   real(dp), intent(in) :: a(length), p(m)
   real(dp), intent(out) :: values(n)
   real(dp) :: tile(4, tile_rows)
   integer(i8) :: at, across
   integer :: i, j, first, done, whole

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
      do j = 1, merge(m, 0, m <= 8)
         call prefetch(a(origin + (j - 1)*across), int(n, i8), int(n, i8))
      end do
      return
   end if
   do first = 0, n - tile_rows, tile_rows
      at = origin + first*row_stride
      if (row_stride > 0 .and. row_stride <= 2*m + 8) then
         call prefetch(a(at), max(tile_rows, 1024/m)*row_stride, tile_rows*row_stride)
      end if
      tile = 0
      whole = merge(4*(m/4), 0, across == 1)
      do j = 1, whole, 4
         do i = 1, tile_rows
            tile(:, i) = tile(:, i) + &
               p(j:j + 3)*a(at + (i - 1)*row_stride + j - 1:at + (i - 1)*row_stride + j + 2)
         end do
      end do
      values(first + 1:first + tile_rows) = tile(1, :) + tile(2, :) + tile(3, :) + tile(4, :)
      do j = whole + 1, m
         do i = 1, tile_rows
            values(first + i) = values(first + i) + p(j)*a(at + (i - 1)*row_stride + (j - 1)*across)
         end do
      end do
      done = first + tile_rows
   end do
   do i = done + 1, n
      do j = 1, m
         values(i) = values(i) + p(j)*a(origin + (i - 1)*row_stride + (j - 1)*across)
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
