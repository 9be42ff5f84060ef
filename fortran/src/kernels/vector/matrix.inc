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
   real(dp) :: w(8)
   integer :: i, j, first

   if (stride == 1) then
      call load_columns(n, m, ld, length, a, starts, weights, block)
      return
   end if
   ! Eight rows at a time: memory is read nearly in order, and written in whole cache lines.
   do first = 0, n - 8, 8
      if (mod(first, 32) == 0) call prefetch_rows(a(starts(1) + first*stride), m, stride)
      w = weights(first + 1:first + 8)
      do j = 1, m
         at = starts(j) + first*stride
         block(first + 1:first + 8, j) = w*[(a(at + i*stride), i=0, 7)]
      end do
   end do
   do i = 8*(n/8) + 1, n
      block(i, :) = weights(i)*a(starts + (i - 1)*stride)
   end do
end subroutine load

!> Ask for 32 rows some way ahead, unless most of what lies between them is not wanted.
subroutine prefetch_rows(row, m, stride)
   real(dp), intent(in) :: row
   integer, intent(in) :: m
   integer(i8), intent(in) :: stride

   if (stride > 0 .and. stride <= 2*m + 8) call prefetch(row, max(32*stride, 1024_i8), 32*stride)
end subroutine prefetch_rows

!> Four columns at once, and the next four on their way, keep requests to memory in flight.
subroutine load_columns(n, m, ld, length, a, starts, weights, block)
   integer, intent(in) :: n, m, ld
   integer(i8), intent(in) :: length, starts(m)
   real(dp), intent(in) :: a(length), weights(n)
   real(dp), intent(inout) :: block(ld, m)
   integer(i8), parameter :: cached_elements = 1000000
   integer :: i, j, k, first, last, piece

   piece = merge(64, n, length > cached_elements)
   do j = 1, m, 4
      do first = 0, n - 1, piece
         last = min(n, first + piece)
         do k = 1, merge(4, 0, length > cached_elements)
            if (j + 3 + k <= m) then
               call prefetch(a(starts(j + 3 + k)), int(first, i8), int(piece, i8))
            else if (j + 4 > m .and. k <= m) then
               call prefetch(a(starts(k)), int(first + n, i8), int(piece, i8))
            end if
         end do
         if (j + 3 > m) then
            do k = j, m
               block(first + 1:last, k) = weights(first + 1:last) &
                                          *a(starts(k) + first:starts(k) + last - 1)
            end do
            cycle
         end if
         !GCC$ ivdep
         do i = first + 1, last
            block(i, j) = weights(i)*a(starts(j) + i - 1)
            block(i, j + 1) = weights(i)*a(starts(j + 1) + i - 1)
            block(i, j + 2) = weights(i)*a(starts(j + 2) + i - 1)
            block(i, j + 3) = weights(i)*a(starts(j + 3) + i - 1)
         end do
      end do
   end do
end subroutine load_columns

!> n rows of a strided matrix times the vector p.
subroutine multiply(n, m, length, a, origin, row_stride, column_stride, p, values)
   integer, intent(in) :: n, m
   integer(i8), intent(in) :: length, origin, row_stride, column_stride
   real(dp), intent(in) :: a(length), p(m)
   real(dp), intent(out) :: values(n)
   real(dp) :: sums(4)
   integer(i8) :: at, across
   integer :: i, j, first

   across = column_stride
   if (row_stride == 1) then
      values = 0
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
   end if
   do first = 0, n - 4, 4
      at = origin + first*row_stride
      if (mod(first, 32) == 0) call prefetch_rows(a(at), m, row_stride)
      sums = 0
      do j = 0, m - 1
         do i = 0, 3
            sums(i + 1) = sums(i + 1) + p(j + 1)*a(at + i*row_stride + j*across)
         end do
      end do
      values(first + 1:first + 4) = sums
   end do
   do i = 4*(n/4) + 1, n
      values(i) = sum([(p(j + 1)*a(origin + (i - 1)*row_stride + j*across), j=0, m - 1)])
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
