!> The sparse design that a Fortran program builds a row at a time.
module srrfit_designs
   use srrfit_base, only: dp, i8, integer_text
   use srrfit_options, only: fit_status, refuse_if
   use srrfit_sparse, only: sparse_rows, no_rows
   implicit none
   private
   public :: sparse_design, rows_of, check_entries

   type :: sparse_design
      type(sparse_rows), private :: rows
      type(fit_status), private :: fault  !< the first, which a fit reports
   contains
      procedure :: add_row
   end type sparse_design

   interface sparse_design
      module procedure empty_design
   end interface sparse_design

contains

   pure type(sparse_design) function empty_design(n_parameters) result(design)
      integer, intent(in) :: n_parameters
      design%rows = no_rows(n_parameters)
   end function empty_design

   !> Add a datum's row: values(k) multiplies parameter columns(k), and the rest are zero.
   subroutine add_row(self, columns, values)
      class(sparse_design), intent(inout) :: self
      integer, intent(in) :: columns(:)
      real(dp), intent(in) :: values(:)

      if (.not. allocated(self%rows%ends)) return  ! it has no parameters, which a fit refuses
      call check_entries(self%rows, columns, size(values), self%rows%n_rows + 1, self%fault)
      if (self%fault%ok()) call self%rows%add_row(columns, values)
   end subroutine add_row

   !> Refuse a row that does not fit these rows.
   subroutine check_entries(rows, columns, n_values, row, status)
      type(sparse_rows), intent(in) :: rows
      integer, intent(in) :: columns(:), n_values, row
      type(fit_status), intent(inout) :: status

      if (size(columns) == n_values .and. all(columns >= 1 .and. columns <= rows%n_columns)) return
      call refuse_if(.true., "row "//trim(integer_text(int(row, i8)))//" needs one value for "// &
                     "each column, and columns from 1 to "// &
                     integer_text(int(rows%n_columns, i8)), status)
   end subroutine check_entries

   !> The design's rows; any fault in building them goes to the status.
   function rows_of(design, status) result(rows)
      type(sparse_design), intent(in), target :: design
      type(fit_status), intent(inout) :: status
      type(sparse_rows), pointer :: rows

      rows => design%rows
      call refuse_if(.not. design%fault%ok(), design%fault%message, status)
   end function rows_of

end module srrfit_designs
