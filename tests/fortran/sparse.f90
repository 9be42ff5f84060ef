! Term values from simulated lines, by each way of giving sparse rows.
module lines
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: row_model, sparse_model
   implicit none
   private
   public :: levels_of

   type, public, extends(sparse_model) :: listed
      integer :: offset = 0
   contains
      procedure :: row
   end type listed

   type, public, extends(row_model) :: dense
   contains
      procedure :: value, with_gradient
   end type dense

contains

   !> The upper and the lower.
   function levels_of(i)
      integer, intent(in) :: i
      integer :: levels_of(2)
      levels_of = [11 + mod(i, 90), 1 + mod(i/7, 10)]
   end function levels_of

   subroutine row(self, i, p, y, n, columns, dydp)
      class(listed), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y, dydp(:)
      integer, intent(out) :: n, columns(:)

      y = sum(p(levels_of(i))*[1, -1])
      n = 2
      columns(:2) = levels_of(i) + self%offset
      dydp(:2) = [1, -1]
   end subroutine row

   real(dp) function value(self, i, p)
      class(dense), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      value = sum(p(levels_of(i))*[1, -1])
   end function value

   subroutine with_gradient(self, i, p, y, dydp)
      class(dense), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y, dydp(:)

      y = self%value(i, p)
      dydp = 0
      dydp(levels_of(i)) = [1, -1]
   end subroutine with_gradient

end module lines

program sparse
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use lines, only: listed, dense, levels_of
   use srrfit, only: fit_linear, fit_nonlinear, round_fit, fit_options, fit_result, sparse_design
   implicit none
   integer, parameter :: n = 600, m = 100
   real(dp) :: y(n), start(m) = 0
   type(sparse_design) :: design
   type(fit_options) :: options
   type(fit_result) :: fit, rounded
   type(listed) :: by_entries
   type(dense) :: by_rows
   integer :: i

   options%fixed = [(i == 1, i=1, m)]
   design = sparse_design(m)
   do i = 1, n
      y(i) = sum(levels_of(i)**2*[1, -1]) + sin(real(i, dp)**2)/100
      call design%add_row(levels_of(i), [1.0_dp, -1.0_dp])
   end do
   call fit_linear(design, y, fit, options=options)
   call show("design", fit)
   call round_fit(fit, rounded, sparse=design, y=y)
   print *, "rounded", rounded%values, sum(rounded%residuals**2)
   call fit_nonlinear(by_entries, y, start, fit, options=options)
   call show("entries", fit)
   call fit_nonlinear(by_rows, y, start, fit, options=options)
   call show("rows", fit)
   by_entries%offset = 1
   call fit_nonlinear(by_entries, y, start, fit, options=options)
   print *, "refused", fit%status%code
   call design%add_row([0], [1.0_dp])
   call fit_linear(design, y, fit, options=options)
   print *, "refused_design", fit%status%code

contains

   subroutine show(label, found)
      character(len=*), intent(in) :: label
      type(fit_result), intent(in) :: found
      real(dp) :: correlation(m, m)

      correlation = found%correlations()
      print *, label, found%values, found%stderr, correlation(2:, 50)
   end subroutine show

end program sparse
