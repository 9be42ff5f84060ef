!> Noise whose correlation falls off along chains of rows: as rho to the power of the steps between
!> them, or as exp(-gap/length). Each row then depends on the one before it alone, so whitening
!> costs O(N): a row loses phi times that one, and is divided by sqrt(1 - phi^2).
module srrfit_autocorrelation
   use srrfit_base, only: dp, i8, infinity, indices_of, is_finite, order_of
   use srrfit_correlation, only: correlation
   use srrfit_operations, only: expm1
   use srrfit_sparse, only: sparse_rows, no_rows
   implicit none
   private
   public :: autocorrelation

   type, extends(correlation) :: autocorrelation
      logical :: by_steps = .true.  !< its parameter is rho, and not a length
      integer :: place = 0  !< of that among the noise's parameters, or 0 if it is held
      integer :: repeated_row = 0  !< the first whose time is that of another in its chain
      real(dp) :: log_width = 0  !< the sum of log(sqrt(1 - phi^2))
      integer, allocatable :: rows(:)  !< those in use, chain by chain
      real(dp), allocatable :: gaps(:)  !< from the one before; infinite for the first of a chain
      real(dp), allocatable, private :: phi(:), gains(:)
   contains
      procedure :: arrange, take_value, whiten, whiten_listed, colour, chi2_of, widths
   end type autocorrelation

contains

   !> Rows with the same group are a chain, in the order of their times if there are any. A row
   !> whose sigma is infinite is left out, but still counts as a step.
   subroutine arrange(self, groups, times, sigma)
      class(autocorrelation), intent(out) :: self
      real(dp), intent(in) :: groups(:), times(:), sigma(:)
      real(dp), allocatable :: places(:)
      integer :: n, k

      self%n_rows = size(groups)
      self%by_steps = size(times) == 0
      self%rows = order_of(groups)
      if (self%by_steps) then
         allocate (places(size(groups)))
         places(self%rows) = [(k, k=1, size(groups))]
         if (size(sigma) > 1) self%rows = pack(self%rows, is_finite(sigma(self%rows)))
      else
         places = times
         if (size(sigma) > 1) self%rows = indices_of(is_finite(sigma))
         self%rows = self%rows(order_of(times(self%rows)))
         self%rows = self%rows(order_of(groups(self%rows)))
      end if
      n = size(self%rows)
      allocate (self%gaps(n), self%phi(n), self%gains(n), source=infinity)
      do k = n, 2, -1
         associate (row => self%rows(k), before => self%rows(k - 1))
            if (groups(row) == groups(before)) self%gaps(k) = places(row) - places(before)
            if (.not. self%gaps(k) > 0) self%repeated_row = row
         end associate
      end do
      call self%take_value(0.0_dp)
   end subroutine arrange

   !> rho, or the length.
   pure subroutine take_value(self, value)
      class(autocorrelation), intent(inout) :: self
      real(dp), intent(in) :: value
      real(dp) :: gap, phi, gain, log_width
      integer :: k

      self%log_width = 0
      self%gain = 1
      gap = -1
      do k = 1, size(self%gaps)
         if (self%gaps(k) /= gap) then  ! which it seldom is for even data
            gap = self%gaps(k)
            phi = 0
            gain = 1
            if (is_finite(gap) .and. value /= 0) then
               if (self%by_steps) phi = value**nint(gap)
               if (self%by_steps) gain = 1/sqrt((1 - phi)*(1 + phi))
               if (.not. self%by_steps) phi = exp(-gap/value)
               if (.not. self%by_steps) gain = 1/sqrt(-expm1(-2*gap/value))
            end if
            log_width = -log(gain)
            self%gain = max(self%gain, gain)
         end if
         self%phi(k) = phi
         self%gains(k) = gain
         self%log_width = self%log_width + log_width
      end do
   end subroutine take_value

   !> Whiten columns that have a value for each datum.
   pure subroutine whiten(self, columns)
      class(autocorrelation), intent(in) :: self
      real(dp), intent(inout), contiguous :: columns(:, :)
      integer :: j, k

      do j = 1, size(columns, 2)
         do k = size(self%rows), 2, -1
            associate (own => columns(self%rows(k), j))
               own = (own - self%phi(k)*columns(self%rows(k - 1), j))*self%gains(k)
            end associate
         end do
      end do
   end subroutine whiten

   !> The reverse: independent draws become correlated ones.
   pure subroutine colour(self, columns)
      class(autocorrelation), intent(in) :: self
      real(dp), intent(inout) :: columns(:, :)
      integer :: j, k

      do j = 1, size(columns, 2)
         do k = 2, size(self%rows)
            associate (own => columns(self%rows(k), j))
               own = own/self%gains(k) + self%phi(k)*columns(self%rows(k - 1), j)
            end associate
         end do
      end do
   end subroutine colour

   !> Each row gets the entries of the one before it, so the rows stay sparse.
   subroutine whiten_listed(self, rows)
      class(autocorrelation), intent(in) :: self
      type(sparse_rows), intent(inout) :: rows
      type(sparse_rows) :: white
      integer, allocatable :: links(:)
      integer :: i, k

      allocate (links(rows%n_rows), source=0)
      links(self%rows) = [(k, k=1, size(self%rows))]
      white = no_rows(rows%n_columns)
      call white%reserve(rows%n_rows, 2*rows%n_entries())
      do i = 1, rows%n_rows
         associate (columns => rows%columns(rows%ends(i - 1) + 1:rows%ends(i)), &
                    values => rows%values(rows%ends(i - 1) + 1:rows%ends(i)))
            k = max(1, links(i))
            if (self%phi(k) == 0) then
               call white%add_row(columns, values)
            else
               call add_less(columns, values, rows%ends(self%rows(k - 1) - 1) + 1, &
                  rows%ends(self%rows(k - 1)))
            end if
         end associate
      end do
      rows = white

   contains

      subroutine add_less(columns, values, first, last)
         integer, intent(in) :: columns(:)
         real(dp), intent(in) :: values(:)
         integer(i8), intent(in) :: first, last
         logical :: is_alike

         is_alike = size(columns) == last - first + 1
         if (is_alike) is_alike = all(columns == rows%columns(first:last))
         if (is_alike) then
            call white%add_row(columns, self%gains(k)*(values - &
               self%phi(k)*rows%values(first:last)))
         else
            call white%add_row([columns, rows%columns(first:last)], &
                               self%gains(k)*[values, -self%phi(k)*rows%values(first:last)])
         end if
      end subroutine add_less

   end subroutine whiten_listed

   !> Of residuals that are not yet over their sigma, in one pass.
   pure real(dp) function chi2_of(self, residuals, sigma) result(chi2)
      class(autocorrelation), intent(in) :: self
      real(dp), intent(in) :: residuals(:), sigma(:)
      real(dp) :: z, before
      integer :: k

      chi2 = 0
      before = 0
      do k = 1, size(self%rows)
         z = residuals(self%rows(k))/sigma(min(self%rows(k), size(sigma)))
         chi2 = chi2 + ((z - self%phi(k)*before)*self%gains(k))**2
         before = z
      end do
   end function chi2_of

   !> Of each row, given the one before it, as a share of its sigma.
   pure function widths(self)
      class(autocorrelation), intent(in) :: self
      real(dp) :: widths(self%n_rows)

      widths = 1
      widths(self%rows) = 1/self%gains
   end function widths

end module srrfit_autocorrelation
