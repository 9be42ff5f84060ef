!> Many integrals side by side, by the 21-point rule of Gauss and Kronrod on panels that are halved
!> until they agree. Each half of a range is integrated in s, with u = end + h s^2, which smooths
!> a root or a logarithm at the end; and a tail with u = origin + h/s^2. By reverse communication:
!> evaluate the integrand of rows(k) at probe(:, k) and tell, until finished.
module srrfit_quadrature
   use srrfit_base, only: dp, eps, infinity, nan, is_finite
   implicit none
   private
   public :: quadrature

   !> In a panel: the nodes, its two ends, and one to fill the vector.
   integer, parameter, public :: panel_points = 24
   integer, parameter :: n_nodes = 21
   real(dp), parameter :: outer(10) = [0.995657163025808081_dp, 0.973906528517171720_dp, &
      0.930157491355708226_dp, 0.865063366688984511_dp, 0.780817726586416897_dp, &
      0.679409568299024406_dp, 0.562757134668604683_dp, 0.433395394129247191_dp, &
      0.294392862701460198_dp, 0.148874338981631211_dp]
   real(dp), parameter :: of_kronrod(10) = [0.011694638867371874_dp, 0.032558162307964727_dp, &
      0.054755896574351996_dp, 0.075039674810919953_dp, 0.093125454583697606_dp, &
      0.109387158802297642_dp, 0.123491976262065851_dp, 0.134709217311473326_dp, &
      0.142775938577060081_dp, 0.147739104901338491_dp]
   real(dp), parameter :: of_gauss(10) = [0.0_dp, 0.066671344308688138_dp, 0.0_dp, &
      0.149451349150580593_dp, 0.0_dp, 0.219086362515982044_dp, 0.0_dp, 0.269266719309996355_dp, &
      0.0_dp, 0.295524224714752870_dp]
   real(dp), parameter :: places(panel_points) = &
      (1 + [-outer, 0.0_dp, outer(10:1:-1), -1.0_dp, 1.0_dp, 1.0_dp])/2
   real(dp), parameter :: kronrod(n_nodes) = [of_kronrod, 0.149445554002916906_dp, &
                                              of_kronrod(10:1:-1)]/2
   real(dp), parameter :: gauss(n_nodes) = [of_gauss, 0.0_dp, of_gauss(10:1:-1)]/2

   !> Of the integral of the absolute value: the error of a panel; and what may be left in all where
   !> rounding or the limits below end the halving. With more than that the result is NaN.
   real(dp), parameter :: tolerance = 2e-12_dp, most_doubt = 1e-5_dp
   integer, parameter :: most_halvings = 200, most_panels = 4000
   !> Beside values below this share of the largest, an integrand that overflows has died away.
   real(dp), parameter :: faded = 1e-30_dp
   !> The size of an infinite range's integrand is found on a ladder of so many panels and octaves:
   !> a coarse one, and a fine one if that sees nothing.
   integer, parameter :: ladder_panels(2) = [4, 40]
   real(dp), parameter :: ladder_octaves(2) = [192, 60]
   integer, parameter :: near_end = 1, tail = 2, ladder = 3

   type :: panel
      integer :: row = 0, kind = near_end
      real(dp) :: origin = 0, h = 0, a = 0, b = 1
      integer :: depth = 0  !< of halving; or which ladder
      real(dp) :: sum = 0, size = 0, error = 0, noise = 0
   end type panel

   type :: tally
      real(dp) :: low = 0, high = 0
      real(dp) :: sum = 0, size = 0, doubt = 0, peak = 0
      real(dp) :: scale = 0  !< the size, with that of the panels which are not yet settled
      integer :: n_panels = 0
      logical :: has_faded = .false., has_void = .false., was_retried = .false.
   end type tally

   type :: quadrature
      logical :: finished = .true.
      real(dp), allocatable :: probe(:, :), results(:)
      integer, allocatable :: rows(:)
      type(panel), allocatable, private :: panels(:), next(:)
      type(tally), allocatable, private :: tallies(:)
      integer, private :: n_next = 0
      real(dp), private :: to_end(n_nodes) = 0  !< the weights that extrapolate to a panel's start
   contains
      procedure :: begin, tell
   end type quadrature

contains

   !> The limits may be infinite, and in either order.
   subroutine begin(self, low, high)
      class(quadrature), intent(out) :: self
      real(dp), intent(in) :: low(:), high(:)
      integer :: i, j

      do i = 1, n_nodes
         self%to_end(i) = product(places(:n_nodes)/(places(:n_nodes) - places(i)), &
                                  [(j /= i, j=1, n_nodes)])
      end do
      allocate (self%tallies(size(low)), self%next(4*size(low)))
      self%results = merge(-1, 1, high < low)
      do i = 1, size(low)
         associate (a => merge(high(i), low(i), high(i) < low(i)), &
                    b => merge(low(i), high(i), high(i) < low(i)))
            self%tallies(i) = tally(a, b)
            if (a /= a .or. b /= b) then
               self%results(i) = nan
            else if (is_finite(a) .and. is_finite(b) .and. a < b) then
               call add(self, panel(i, near_end, a, b/2 - a/2))
               call add(self, panel(i, near_end, b, a/2 - b/2))
            else if (a < b) then
               if (b == infinity) call add_ladder(self, i, merge(a, 0.0_dp, is_finite(a)), 1.0_dp, &
                  1)
               if (a == -infinity) call add_ladder(self, i, merge(b, 0.0_dp, is_finite(b)), &
                  -1.0_dp, 1)
            end if
         end associate
      end do
      call ask(self)
   end subroutine begin

   pure subroutine add(self, new)
      type(quadrature), intent(inout) :: self
      type(panel), intent(in) :: new

      if (self%n_next == size(self%next)) self%next = [self%next, self%next]
      self%n_next = self%n_next + 1
      self%next(self%n_next) = new
      if (new%kind /= ladder) self%tallies(new%row)%n_panels = self%tallies(new%row)%n_panels + 1
   end subroutine add

   pure subroutine add_ladder(self, row, origin, direction, which)
      type(quadrature), intent(inout) :: self
      integer, intent(in) :: row, which
      real(dp), intent(in) :: origin, direction
      integer :: k

      associate (step => ladder_octaves(which)/ladder_panels(which))
         do k = 0, ladder_panels(which) - 1
            call add(self, panel(row, ladder, origin, direction, k*step - ladder_octaves(which)/2, &
                                 (k + 1)*step - ladder_octaves(which)/2, which))
         end do
      end associate
   end subroutine add_ladder

   !> Make the next panels the present ones, or else finish.
   subroutine ask(self)
      type(quadrature), intent(inout) :: self
      real(dp) :: s(panel_points)
      integer :: k, j

      if (self%n_next == 0) call retry_where_nothing_was_seen(self)
      self%finished = self%n_next == 0
      if (self%finished) then
         associate (t => self%tallies)
            self%results = self%results*merge(t%sum, nan, t%doubt <= most_doubt*t%size .and. &
                                              (t%has_faded .or. .not. t%has_void))
         end associate
         return
      end if
      self%panels = self%next(:self%n_next)
      self%rows = self%panels%row
      self%n_next = 0
      if (allocated(self%probe)) deallocate (self%probe)
      allocate (self%probe(panel_points, size(self%panels)))
      do k = 1, size(self%panels)
         associate (p => self%panels(k), u => self%probe(:, k))
            s = p%a + (p%b - p%a)*places
            if (p%a == 0) s(n_nodes + 1) = s(1)
            select case (p%kind)
            case (near_end); u = p%origin + sign(max(abs(p%h)*s**2, eps*abs(p%origin)), p%h)
            case (tail); u = p%origin + p%h/s**2
            case default
               s(1) = p%h*2**p%a
               s(2) = 2**((p%b - p%a)/panel_points)
               u = p%origin + s(1)*[(s(2)**j, j=0, panel_points - 1)]
            end select
         end associate
      end do
   end subroutine ask

   !> An integrand that was zero at every node may have a peak between them.
   subroutine retry_where_nothing_was_seen(self)
      type(quadrature), intent(inout) :: self
      integer :: i, k
      real(dp), parameter :: cuts(*) = [0.0_dp, [(4.0_dp**(-k), k=12, 3, -1)], &
         [(k/16.0_dp, k=1, 16)]]

      do i = 1, size(self%tallies)
         associate (a => self%tallies(i)%low, b => self%tallies(i)%high)
            if (self%tallies(i)%size /= 0 .or. self%tallies(i)%was_retried) cycle
            if (self%tallies(i)%has_void .or. .not. (is_finite(b - a) .and. a < b)) cycle
            self%tallies(i)%was_retried = .true.
            do k = 2, size(cuts)
               call add(self, panel(i, near_end, a, b/2 - a/2, cuts(k - 1), cuts(k)))
               call add(self, panel(i, near_end, b, a/2 - b/2, cuts(k - 1), cuts(k)))
            end do
         end associate
      end do
   end subroutine retry_where_nothing_was_seen

   !> Take the integrands at the probe.
   subroutine tell(self, values)
      class(quadrature), intent(inout) :: self
      real(dp), intent(inout), contiguous :: values(:, :)
      integer :: k

      self%tallies%scale = self%tallies%size
      k = 1
      do while (k <= size(self%panels))
         if (self%panels(k)%kind == ladder) then
            associate (last => k + ladder_panels(self%panels(k)%depth) - 1)
               call take_ladder(self, self%panels(k), self%probe(:, k:last), values(:, k:last))
               k = last + 1
            end associate
         else
            call measure(self%panels(k), self%tallies(self%rows(k)), self%to_end, values(:, k))
            k = k + 1
         end if
      end do
      do k = 1, size(self%panels)
         if (self%panels(k)%kind /= ladder) call settle_or_halve(self, self%panels(k))
      end do
      call ask(self)
   end subroutine tell

   !> Cut a half-line where the integrand has most weight, with nodes crowded on both sides of that.
   subroutine take_ladder(self, first, u, values)
      type(quadrature), intent(inout) :: self
      type(panel), value :: first
      real(dp), intent(in) :: u(:, :), values(:, :)
      real(dp) :: weights(size(u, 1), size(u, 2)), h
      integer :: at(2)

      weights = abs(values*(u - first%origin))
      where (.not. is_finite(weights)) weights = 0
      at = maxloc(weights)
      h = u(at(1), at(2)) - first%origin
      if (weights(at(1), at(2)) == 0) then
         h = first%h
         if (first%depth == 1) call add_ladder(self, first%row, first%origin, h, 2)
         if (first%depth == 1) return
      end if
      call add(self, panel(first%row, near_end, first%origin, h/2))
      call add(self, panel(first%row, near_end, first%origin + h, -h/2))
      call add(self, panel(first%row, near_end, first%origin + h, h))
      call add(self, panel(first%row, tail, first%origin, 2*h))
   end subroutine take_ladder

   !> The error is estimated as in QUADPACK (Piessens et al., 1983). The ends of the panel show a
   !> step or a kink that lies outside its nodes.
   pure subroutine measure(p, row, to_end, f)
      type(panel), intent(inout) :: p
      type(tally), intent(inout) :: row
      real(dp), intent(in) :: to_end(n_nodes)
      real(dp), intent(inout) :: f(panel_points)
      real(dp) :: s(panel_points), g(panel_points), variation, misses(2)
      logical :: is_sound

      is_sound = .true.
      if (.not. is_finite(sum(f(:n_nodes)))) call clear_overflows(f(:n_nodes), row, is_sound)
      s = p%a + (p%b - p%a)*places
      if (p%kind == near_end) g = f*s*(2*abs(p%h)*(p%b - p%a))
      if (p%kind == tail) g = (f/s)*(2*abs(p%h)/s)*((p%b - p%a)/s)
      row%peak = max(row%peak, maxval(abs(f(:n_nodes))))
      associate (inner => g(:n_nodes))
         p%sum = sum(kronrod*inner)
         p%size = sum(kronrod*abs(inner))
         variation = sum(kronrod*abs(inner - p%sum))
         p%error = abs(p%sum - sum(gauss*inner))
         if (variation > 0) p%error = min(variation, 200*p%error*sqrt(200*p%error/variation))
         misses = abs(g(n_nodes + 1:n_nodes + 2) - [sum(to_end*inner), &
            sum(to_end(n_nodes:1:-1)*inner)])
         if (p%a == 0) misses(1) = 0
         p%error = p%error + places(1)*sum(misses, is_finite(misses))
         if (p%kind == near_end .and. p%origin /= 0 .and. p%error > tolerance*p%size) then
            p%noise = 4*eps*abs(p%origin/p%h)*sum(kronrod*abs(inner)/s(:n_nodes)**2)  ! that of u
         end if
      end associate
      if (.not. is_sound) p%error = infinity
      row%scale = row%scale + p%size
   end subroutine measure

   !> Values that are not finite count as zero where the integrand has died away, as it has in
   !> exp(u)/(exp(u) - 1)^2 before that overflows.
   pure subroutine clear_overflows(f, row, is_sound)
      real(dp), intent(inout) :: f(n_nodes)
      type(tally), intent(inout) :: row
      logical, intent(out) :: is_sound
      logical :: is_bad(n_nodes)

      is_bad = .not. is_finite(f)
      where (is_bad) f = 0
      row%has_void = .true.
      is_sound = all(abs(f) <= faded*max(row%peak, maxval(abs(f))) .or. &
                     .not. (eoshift(is_bad, 1) .or. eoshift(is_bad, -1)))
      row%has_faded = row%has_faded .or. is_sound .and. .not. all(is_bad)
   end subroutine clear_overflows

   subroutine settle_or_halve(self, p)
      type(quadrature), intent(inout) :: self
      type(panel), value :: p
      logical :: is_exhausted

      associate (row => self%tallies(p%row), middle => p%a/2 + p%b/2)
         is_exhausted = p%depth == most_halvings .or. row%n_panels > most_panels .or. &
                        p%b - p%a < 64*eps*p%b .or. p%error <= p%noise
         if (p%error <= tolerance*row%scale .or. is_exhausted .or. p%error /= p%error) then
            row%sum = row%sum + p%sum
            row%size = row%size + p%size
            row%doubt = row%doubt + p%error
         else
            call add(self, panel(p%row, p%kind, p%origin, p%h, p%a, middle, p%depth + 1))
            call add(self, panel(p%row, p%kind, p%origin, p%h, middle, p%b, p%depth + 1))
         end if
      end associate
   end subroutine settle_or_halve

end module srrfit_quadrature
