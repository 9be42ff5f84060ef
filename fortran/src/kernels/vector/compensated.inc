! Residuals and gradient to about 79 bits, for iterative refinement. Never reassociate this file.
! Every product that must be exact is of two 26-bit halves, so fusing it changes nothing.

elemental real(dp) function upper_half(x)
   real(dp), intent(in) :: x
   integer(i8), parameter :: mask = not(2_i8**27 - 1)
   upper_half = transfer(iand(transfer(x, mask), mask), x)
end function upper_half

!> Add a*b to the sum high + low, by Knuth's error-free addition.
elemental subroutine add_product(a, b_upper, b_rest, high, low)
   real(dp), intent(in) :: a, b_upper, b_rest
   real(dp), intent(inout) :: high, low
   real(dp) :: a_upper, leading, total, taken

   a_upper = upper_half(a)
   leading = a_upper*b_upper
   total = high + leading
   taken = total - high
   low = low + (((high - (total - taken)) + (leading - taken)) &
                + ((a - a_upper)*b_upper + a*b_rest))
   high = total
end subroutine add_product

!> Round residual + rest into residual, and put weight times their sum in upper + rest.
elemental subroutine weigh_residual(weight, residual, rest, upper)
   real(dp), intent(in) :: weight
   real(dp), intent(inout) :: residual, rest
   real(dp), intent(out) :: upper
   real(dp) :: total, taken, error, product

   total = residual + rest
   taken = total - residual
   error = (residual - (total - taken)) + (rest - taken)
   residual = total
   product = 0
   rest = 0
   call add_product(weight, upper_half(total), (total - upper_half(total)) + error, product, rest)
   upper = upper_half(product)
   rest = rest + (product - upper)
end subroutine weigh_residual

!> For a block of unweighted rows, turn targets into the residuals targets - block*p, and add
!> block'*(weights*residuals) to the gradient high + low, which is kept in 32 lanes.
subroutine refine_block(groups, ld, m, block, p, weights, targets, high, low)
   integer, intent(in) :: groups, ld, m
   real(dp), intent(in) :: block(ld, m), p(m), weights(32*groups)
   real(dp), intent(inout) :: targets(32*groups), high(32, m), low(32, m)
   real(dp) :: rest(32*groups), upper(32*groups), p_upper
   integer :: i, j, first

   rest = 0
   do j = 1, m
      p_upper = upper_half(-p(j))
      do i = 1, 32*groups
         call add_product(block(i, j), p_upper, -p(j) - p_upper, targets(i), rest(i))
      end do
   end do
   do i = 1, 32*groups
      call weigh_residual(weights(i), targets(i), rest(i), upper(i))
   end do
   do j = 1, m
      do first = 0, 32*groups - 32, 32
         do i = 1, 32
            call add_product(block(first + i, j), upper(first + i), rest(first + i), &
                             high(i, j), low(i, j))
         end do
      end do
   end do
end subroutine refine_block

!> The same for n sparse rows, with a gradient in one lane. A row of no weight is passed over.
subroutine refine_rows(n, ends, columns, entries, p, weights, targets, high, low)
   integer, intent(in) :: n, columns(:)
   integer(i8), intent(in) :: ends(0:n)
   real(dp), intent(in) :: entries(:), p(:), weights(n)
   real(dp), intent(inout) :: targets(n), high(:), low(:)
   real(dp) :: rest, upper
   integer(i8) :: e
   integer :: i

   do i = 1, n
      rest = 0
      do e = ends(i - 1) + 1, ends(i)
         upper = upper_half(-p(columns(e)))
         call add_product(entries(e), upper, -p(columns(e)) - upper, targets(i), rest)
      end do
      call weigh_residual(weights(i), targets(i), rest, upper)
      if (weights(i) == 0) cycle
      do e = ends(i - 1) + 1, ends(i)
         call add_product(entries(e), upper, rest, high(columns(e)), low(columns(e)))
      end do
   end do
end subroutine refine_rows
