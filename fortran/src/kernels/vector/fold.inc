! The orthogonal decomposition. Compiled with reassociation, so that dot products vectorise.
! A block has 8*groups rows and three columns to spare, both padded with zeros.

!> Fold a block of rows into the upper triangle r, by Householder reflectors four at a time.
subroutine fold(groups, ld, m, block, r)
   integer, intent(in) :: groups, ld, m
   real(dp), intent(inout) :: block(ld, m + 3), r(m, m)
   real(dp) :: top(m + 3, 4)  ! the panel's rows of r, transposed
   real(dp) :: heads(4, 4), overlap(4, 4), tau(4)
   integer :: k, i, j, width

   do k = 1, m, 4
      width = min(4, m - k + 1)
      top(k:, :) = 0
      do i = 1, width
         top(k + i - 1:m, i) = r(k + i - 1, k + i - 1:m)
      end do
      call factor_panel(groups, ld, size(top, 1), k, width, block, top, heads, overlap, tau)
      do j = k + 4, m, tile_columns
         call apply_panel(groups, ld, size(top, 1), j, block(:, k:k + 3), &
                          block(:, j:j + tile_columns - 1), top, heads, overlap, tau)
      end do
      do i = 1, width
         r(k + i - 1, k + i - 1:m) = top(k + i - 1:m, i)
      end do
   end do
end subroutine fold

!> Turn columns k to k+3 into reflectors I - tau v v'. Each v is a column of heads (its part in the
!> triangle's rows) above a column of the block; overlap holds their mutual dot products.
subroutine factor_panel(groups, ld, columns, k, width, block, top, heads, overlap, tau)
   integer, intent(in) :: groups, ld, columns, k, width
   real(dp), intent(inout) :: block(ld, columns), top(columns, 4)
   real(dp), intent(out) :: heads(4, 4), overlap(4, 4), tau(4)
   real(dp), parameter :: smallest_safe = 1e-60_dp, largest_safe = 1e60_dp
   real(dp) :: dots(4), shares(4), diagonal, length, unit
   integer :: j, l, c

   heads = 0
   overlap = 0
   tau = 0
   shares = 0
   do j = 1, width
      c = k + j - 1
      call reflect_and_dot(groups, j, shares, block(:, k), block(:, k + 1), block(:, k + 2), &
                           block(:, k + 3), dots)
      shares = 0
      unit = 1
      length = top(c, j)**2 + dots(j)
      if (dots(j) > 4*top(c, j)**2 .or. length < smallest_safe .or. length > largest_safe) then
         call pivot_and_scale(groups, k, c, block, top(:, j), unit)
         call dot_panel(groups, ld, block(:, c), block(:, k:k + 3), dots)
         length = top(c, j)**2 + dots(j)
      end if
      heads(j, :j - 1) = top(k:c - 1, j)
      if (length == 0) cycle
      length = sqrt(length)
      diagonal = -sign(length, top(c, j))
      heads(j, j) = top(c, j) - diagonal
      tau(j) = 1/(length*abs(heads(j, j)))
      top(c, j) = diagonal*unit
      do l = 1, j - 1
         overlap(l, j) = dots(l) + heads(j, j)*heads(j, l)
      end do
      do l = j + 1, 4
         shares(l) = tau(j)*(dots(l) + heads(j, j)*top(k + l - 1, j))
         top(k + l - 1, j) = top(k + l - 1, j) - heads(j, j)*shares(l)
      end do
   end do
end subroutine factor_panel

!> Swap the heaviest row of column c into the triangle: left in the block, a precise datum would
!> swamp the light ones. Then bring a column whose squares would overflow or vanish close to 1.
subroutine pivot_and_scale(groups, k, c, block, row, unit)
   integer, intent(in) :: groups, k, c
   real(dp), intent(inout), contiguous :: block(:, :), row(:)
   real(dp), intent(out) :: unit
   real(dp) :: largest, held
   integer(i8) :: bits
   integer :: i, j

   ! Doubles of one sign are ordered as their bits, and an integer maximum vectorises.
   bits = 0
   do i = 1, 8*groups
      bits = max(bits, transfer(abs(block(i, c)), bits))
   end do
   largest = transfer(bits, largest)
   if (largest > abs(row(c))) then
      do i = 1, 8*groups - 1
         if (abs(block(i, c)) == largest) exit
      end do
      do j = k, size(row)
         held = row(j)
         row(j) = block(i, j)
         block(i, j) = held
      end do
   end if
   unit = 1
   largest = abs(row(c))
   if (largest == 0 .or. largest > huge(largest)) return
   if (largest < 1e-25_dp .or. largest > 1e25_dp) then
      unit = scale(1.0_dp, max(exponent(largest) - 1, -1000))
      row(c) = row(c)/unit
      block(:8*groups, c) = block(:8*groups, c)/unit
   end if
end subroutine pivot_and_scale

!> In one pass, apply reflector j-1 to the rest of the panel and dot column j with all four.
subroutine reflect_and_dot(groups, j, shares, x1, x2, x3, x4, dots)
   integer, intent(in) :: groups, j
   real(dp), intent(in) :: shares(4)
   real(dp), intent(inout) :: x1(8*groups), x2(8*groups), x3(8*groups), x4(8*groups)
   real(dp), intent(out) :: dots(4)
   real(dp) :: d1, d2, d3, d4
   integer :: i

   d1 = 0; d2 = 0; d3 = 0; d4 = 0
   select case (j)
   case (1)
      do i = 1, 8*groups
         d1 = d1 + x1(i)*x1(i); d2 = d2 + x1(i)*x2(i); d3 = d3 + x1(i)*x3(i); d4 = d4 + x1(i)*x4(i)
      end do
   case (2)
      do i = 1, 8*groups
         x2(i) = x2(i) - shares(2)*x1(i)
         x3(i) = x3(i) - shares(3)*x1(i)
         x4(i) = x4(i) - shares(4)*x1(i)
         d1 = d1 + x2(i)*x1(i); d2 = d2 + x2(i)*x2(i); d3 = d3 + x2(i)*x3(i); d4 = d4 + x2(i)*x4(i)
      end do
   case (3)
      do i = 1, 8*groups
         x3(i) = x3(i) - shares(3)*x2(i)
         x4(i) = x4(i) - shares(4)*x2(i)
         d1 = d1 + x3(i)*x1(i); d2 = d2 + x3(i)*x2(i); d3 = d3 + x3(i)*x3(i); d4 = d4 + x3(i)*x4(i)
      end do
   case default
      do i = 1, 8*groups
         x4(i) = x4(i) - shares(4)*x3(i)
         d1 = d1 + x4(i)*x1(i); d2 = d2 + x4(i)*x2(i); d3 = d3 + x4(i)*x3(i); d4 = d4 + x4(i)*x4(i)
      end do
   end select
   dots = [d1, d2, d3, d4]
end subroutine reflect_and_dot

subroutine dot_panel(groups, ld, x, panel, dots)
   integer, intent(in) :: groups, ld
   real(dp), intent(in) :: x(8*groups), panel(ld, 4)
   real(dp), intent(out) :: dots(4)
   integer :: i

   dots = 0
   do i = 1, 8*groups
      dots = dots + x(i)*panel(i, :)
   end do
end subroutine dot_panel

!> Apply four reflectors to a tile of columns: all dot products in one loop, then one fused update.
subroutine apply_panel(groups, ld, columns, j, v, tile, top, heads, overlap, tau)
   integer, intent(in) :: groups, ld, columns, j
   real(dp), intent(in) :: v(ld, 4), heads(4, 4), overlap(4, 4), tau(4)
   real(dp), intent(inout) :: tile(ld, tile_columns), top(columns, 4)
   real(dp) :: w(tile_columns, 4), t(tile_columns, 4)  ! (column of the tile, reflector)
   integer :: i, c

   w = 0
   do i = 1, 8*groups
      do c = 1, tile_columns
         w(c, :) = w(c, :) + tile(i, c)*v(i, :)
      end do
   end do
   t = top(j:j + tile_columns - 1, :)
   do c = 1, 4
      w(:, c) = w(:, c) + heads(1, c)*t(:, 1) + heads(2, c)*t(:, 2) + heads(3, c)*t(:, 3) &
                + heads(4, c)*t(:, 4)
   end do
   w(:, 1) = tau(1)*w(:, 1)
   w(:, 2) = tau(2)*(w(:, 2) - overlap(1, 2)*w(:, 1))
   w(:, 3) = tau(3)*(w(:, 3) - overlap(1, 3)*w(:, 1) - overlap(2, 3)*w(:, 2))
   w(:, 4) = tau(4)*(w(:, 4) - overlap(1, 4)*w(:, 1) - overlap(2, 4)*w(:, 2) &
                     - overlap(3, 4)*w(:, 3))
   do c = 1, 4
      top(j:j + tile_columns - 1, c) = t(:, c) - heads(c, 1)*w(:, 1) - heads(c, 2)*w(:, 2) &
                        - heads(c, 3)*w(:, 3) - heads(c, 4)*w(:, 4)
   end do
   ! The parentheses keep each sum a chain of fused multiply-adds.
   !GCC$ ivdep
   do i = 1, 8*groups
      do c = 1, tile_columns
         tile(i, c) = (((tile(i, c) - v(i, 1)*w(c, 1)) - v(i, 2)*w(c, 2)) - v(i, 3)*w(c, 3)) &
                      - v(i, 4)*w(c, 4)
      end do
   end do
end subroutine apply_panel
