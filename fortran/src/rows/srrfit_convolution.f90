!> Linear convolution: term by term where that is cheap, and else by Fourier transforms. Two halves
!> of a real sequence make one complex one, in the right-angle convolution of Crandall and Fagin
!> (1994). A product needs its frequencies in no order, so none are put in order.
module srrfit_convolution
   use srrfit_base, only: dp, pi
   implicit none
   private
   public :: convolver, spectrum

   !> Of a sequence, kept for as long as that stays the same.
   type :: spectrum
      real(dp), allocatable :: parts(:, :)  !< real and imaginary
   end type spectrum

   type :: convolver
      integer, private :: n = 0  !< complex points
      !> The roots of unity for a span of h are from h + 1 on. The twist is the 4n-th roots.
      real(dp), allocatable, private :: roots(:, :), twist(:, :)
   contains
      procedure :: convolve
   end type convolver

contains

   !> result(i) is element centre + i of the whole convolution, and 0 beyond its end.
   subroutine convolve(self, f, g, centre, of_f, of_g, result)
      class(convolver), intent(inout) :: self
      real(dp), intent(in), contiguous :: f(:), g(:)
      integer, intent(in) :: centre
      type(spectrum), intent(inout) :: of_f, of_g
      real(dp), intent(out), contiguous :: result(:)
      real(dp), parameter :: terms_a_butterfly = 8  ! as timed
      real(dp), allocatable :: z(:, :)
      integer :: in_f(2), in_g(2), n, first, last

      result = 0
      in_f = extent_of(f)
      in_g = extent_of(g)
      if (in_f(1) == 0 .or. in_g(1) == 0) return
      first = max(1, in_f(1) + in_g(1) - 1 - centre)
      last = min(size(result), in_f(2) + in_g(2) - 1 - centre)
      if (first > last) return
      n = 4
      do while (2*real(n, dp) < real(size(f), dp) + size(g) - 1)
         n = 2*n
      end do
      if (real(in_g(2) - in_g(1), dp)*size(f) < terms_a_butterfly*n*trailz(n)) then
         call add_terms(f, g(:in_g(2)), in_g(1), centre, result)
         return
      end if
      if (n /= self%n) call prepare(self, n)
      call transform(self, f, of_f)
      call transform(self, g, of_g)
      z = of_f%parts
      call multiply(n, z(:, 1), z(:, 2), of_g%parts(:, 1), of_g%parts(:, 2))
      call backward(n, z(:, 1), z(:, 2), self%roots(:, 1), self%roots(:, 2))
      call multiply(n, z(:, 2), z(:, 1), self%twist(:, 1), self%twist(:, 2))  ! by its conjugate
      call unpack_into(z, result(first:last), first + centre)
      if (all(f >= 0) .and. all(g >= 0)) where (result < 0) result = 0

   contains

      subroutine unpack_into(whole, some, from)
         real(dp), intent(in) :: whole(2*n)
         real(dp), intent(out) :: some(:)
         integer, intent(in) :: from
         some = whole(from:from + size(some) - 1)/n
      end subroutine unpack_into

   end subroutine convolve

   !> The first and the last element that are not zero.
   pure function extent_of(f) result(ends)
      real(dp), intent(in) :: f(:)
      integer :: ends(2)
      ends = [findloc(f /= 0, .true., dim=1), findloc(f /= 0, .true., dim=1, back=.true.)]
   end function extent_of

   pure subroutine add_terms(f, g, first, centre, result)
      real(dp), intent(in), contiguous :: f(:), g(:)
      integer, intent(in) :: first, centre
      real(dp), intent(inout), contiguous :: result(:)
      integer :: j, low, high

      do j = first, size(g)
         associate (lag => j - 1 - centre)
            low = max(1, 1 + lag)
            high = min(size(result), size(f) + lag)
            if (low <= high) result(low:high) = result(low:high) + g(j)*f(low - lag:high - lag)
         end associate
      end do
   end subroutine add_terms

   subroutine prepare(self, n)
      type(convolver), intent(out) :: self
      integer, intent(in) :: n
      integer :: k, h

      self%n = n
      allocate (self%roots(n, 2), self%twist(n, 2))
      self%twist(:, 1) = [(cos(pi*k/(2*n)), k=0, n - 1)]
      self%twist(:, 2) = [0.0_dp, self%twist(n:2:-1, 1)]
      h = n/2
      self%roots(h + 1:h + h/2, :) = self%twist(1:n:4, :)
      self%roots(h + h/2 + 1:, 1) = -self%twist(1:n:4, 2)
      self%roots(h + h/2 + 1:, 2) = self%twist(1:n:4, 1)
      do while (h > 1)
         h = h/2
         self%roots(h + 1:2*h, :) = self%roots(2*h + 1:4*h:2, :)
      end do
   end subroutine prepare

   subroutine transform(self, f, made)
      type(convolver), intent(in) :: self
      real(dp), intent(in) :: f(:)
      type(spectrum), intent(inout) :: made

      associate (n => self%n)
         if (allocated(made%parts)) then
            if (size(made%parts, 1) == n) return
            deallocate (made%parts)
         end if
         allocate (made%parts(n, 2), source=0.0_dp)
         made%parts(:min(n, size(f)), 1) = f(:min(n, size(f)))
         made%parts(:size(f) - n, 2) = f(n + 1:)
         call multiply(n, made%parts(:, 1), made%parts(:, 2), self%twist(:, 1), self%twist(:, 2))
         call forward(n, made%parts(:, 1), made%parts(:, 2), self%roots(:, 1), self%roots(:, 2))
      end associate
   end subroutine transform

   pure subroutine multiply(n, re, im, by_re, by_im)
      integer, intent(in) :: n
      real(dp), intent(inout) :: re(n), im(n)
      real(dp), intent(in) :: by_re(n), by_im(n)
      real(dp) :: a
      integer :: k

      do k = 1, n
         a = re(k)
         re(k) = a*by_re(k) - im(k)*by_im(k)
         im(k) = a*by_im(k) + im(k)*by_re(k)
      end do
   end subroutine multiply

   !> By decimation in frequency, down to runs of four, which need no products.
   pure subroutine forward(n, re, im, cosines, sines)
      integer, intent(in) :: n
      real(dp), intent(inout) :: re(n), im(n)
      real(dp), intent(in) :: cosines(n), sines(n)
      real(dp) :: a(4), b(4)
      integer :: h, k

      h = n/2
      do while (h >= 4)
         do k = 1, n, 2*h
            call split(h, re(k), im(k), re(k + h), im(k + h), cosines(h + 1), sines(h + 1))
         end do
         h = h/2
      end do
      do k = 0, n - 1, 4
         a = [re(k + 1) + re(k + 3), re(k + 2) + re(k + 4), re(k + 1) - re(k + 3), im(k + 4) - &
            im(k + 2)]
         b = [im(k + 1) + im(k + 3), im(k + 2) + im(k + 4), im(k + 1) - im(k + 3), re(k + 2) - &
            re(k + 4)]
         re(k + 1:k + 4) = [a(1) + a(2), a(1) - a(2), a(3) + a(4), a(3) - a(4)]
         im(k + 1:k + 4) = [b(1) + b(2), b(1) - b(2), b(3) + b(4), b(3) - b(4)]
      end do
   end subroutine forward

   !> The same steps undone, but for a factor of n.
   pure subroutine backward(n, re, im, cosines, sines)
      integer, intent(in) :: n
      real(dp), intent(inout) :: re(n), im(n)
      real(dp), intent(in) :: cosines(n), sines(n)
      real(dp) :: a(4), b(4)
      integer :: h, k

      do k = 0, n - 1, 4
         a = [re(k + 1) + re(k + 2), re(k + 1) - re(k + 2), re(k + 3) + re(k + 4), im(k + 3) - &
            im(k + 4)]
         b = [im(k + 1) + im(k + 2), im(k + 1) - im(k + 2), im(k + 3) + im(k + 4), re(k + 4) - &
            re(k + 3)]
         re(k + 1:k + 4) = [a(1) + a(3), a(2) + a(4), a(1) - a(3), a(2) - a(4)]
         im(k + 1:k + 4) = [b(1) + b(3), b(2) + b(4), b(1) - b(3), b(2) - b(4)]
      end do
      h = 4
      do while (h < n)
         do k = 1, n, 2*h
            call join(h, re(k), im(k), re(k + h), im(k + h), cosines(h + 1), sines(h + 1))
         end do
         h = 2*h
      end do
   end subroutine backward

   pure subroutine split(h, re, im, other_re, other_im, cosines, sines)
      integer, intent(in) :: h
      real(dp), dimension(4*(h/4)), intent(inout) :: re, im, other_re, other_im
      real(dp), intent(in) :: cosines(h), sines(h)
      real(dp) :: a, b
      integer :: j

      do j = 1, size(re)
         a = re(j) - other_re(j)
         b = im(j) - other_im(j)
         re(j) = re(j) + other_re(j)
         im(j) = im(j) + other_im(j)
         other_re(j) = a*cosines(j) - b*sines(j)
         other_im(j) = a*sines(j) + b*cosines(j)
      end do
   end subroutine split

   pure subroutine join(h, re, im, other_re, other_im, cosines, sines)
      integer, intent(in) :: h
      real(dp), dimension(4*(h/4)), intent(inout) :: re, im, other_re, other_im
      real(dp), intent(in) :: cosines(h), sines(h)
      real(dp) :: a, b
      integer :: j

      do j = 1, size(re)
         a = other_re(j)*cosines(j) + other_im(j)*sines(j)
         b = other_im(j)*cosines(j) - other_re(j)*sines(j)
         other_re(j) = re(j) - a
         other_im(j) = im(j) - b
         re(j) = re(j) + a
         im(j) = im(j) + b
      end do
   end subroutine join

end module srrfit_convolution
