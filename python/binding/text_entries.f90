! Entry points for f2py: the text of a model. It passes as its bytes, and everything counts from 0.

!> The sizes are those of the arrays of get_model.
subroutine read_model(handle, bytes, ends_bare, with_terms, sizes, n)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at, text_of
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n, bytes(n)
   logical, intent(in) :: ends_bare, with_terms
   integer, intent(out) :: sizes(5)
   type(workspace), pointer :: work

   work => workspace_at(handle)
   allocate (work%model)
   associate (model => work%model)
      call model%translate(text_of(bytes), ends_bare)
      if (with_terms) call model%find_terms()
      sizes = [model%n, size(model%results), size(model%terms), model%words%n, &
               model%words%ends(model%words%n)]
   end associate
end subroutine read_model

!> The cause is blank if there is no fault. unknown is the word of a function, or -1.
subroutine model_fault(handle, at, unknown, length)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(out) :: at, unknown, length
   type(workspace), pointer :: work

   work => workspace_at(handle)
   at = work%model%fault_at - 1
   unknown = work%model%unknown - 1
   work%message = ""
   if (work%model%failed()) work%message = work%model%fault
   length = len(work%message)
end subroutine model_fault

!> Make the message for a cause at a byte of a text.
subroutine locate(handle, text, at, cause, length, n, k)
   use srrfit_base, only: i8
   use srrfit_characters, only: located
   use srrfit_workspace, only: workspace, workspace_at, text_of
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n, k, text(n), at, cause(k)
   integer, intent(out) :: length
   type(workspace), pointer :: work

   work => workspace_at(handle)
   call located(text_of(text), min(at, n) + 1, text_of(cause), work%message)
   length = len(work%message)
end subroutine locate

subroutine get_message(handle, n, bytes)
   use srrfit_base, only: i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n
   integer, intent(out) :: bytes(n)
   type(workspace), pointer :: work
   integer :: k

   work => workspace_at(handle)
   bytes = [(ichar(work%message(k:k)), k=1, n)]
end subroutine get_message

!> An instruction is its operation, its operands and its byte. The other tables have the fields of
!> Python's Statement and AddedTerm. time is the word that any rates are by.
subroutine get_model(handle, n, n_statements, n_terms, n_words, n_letters, code, values, &
                     statements, terms, ends, letters, time)
   use srrfit_base, only: dp, i8
   use srrfit_workspace, only: workspace, workspace_at
   implicit none
   integer(i8), intent(in) :: handle
   integer, intent(in) :: n, n_statements, n_terms, n_words, n_letters
   integer, intent(out) :: code(5, n), statements(8, n_statements), terms(7, n_terms)
   integer, intent(out) :: ends(n_words), letters(n_letters), time
   real(dp), intent(out) :: values(n)
   type(workspace), pointer :: work
   integer :: k

   work => workspace_at(handle)
   associate (model => work%model)
      do k = 1, n
         code(:, k) = [model%code(k)%operation, model%code(k)%operands - 1, model%code(k)%at - 1]
      end do
      values = model%code(:n)%value
      do k = 1, n_statements
         associate (one => model%statements(k))
            statements(:, k) = [one%kind, one%word - 1, one%left_first - 1, one%left_last, &
                                one%right_first - 1, one%right_last, model%results(k) - 1, &
                                merge(1, 0, one%is_used)]
         end associate
      end do
      do k = 1, n_terms
         associate (one => model%terms(k))
            terms(:, k) = [one%statement - 1, one%node - 1, one%first - 1, one%last, &
                           one%index_word - 1, one%index, merge(1, 0, one%is_subtracted)]
         end associate
      end do
      time = model%time - 1
      ends = model%words%ends(1:n_words)
      letters = [(ichar(model%words%letters(k:k)), k=1, n_letters)]
   end associate
end subroutine get_model

!> The number of statements, and the byte of the first one's equals sign or -1. Any text will do.
subroutine outline(bytes, n_statements, equals, n)
   use srrfit_tokens, only: token, clause, tokens_of, clauses_of
   use srrfit_workspace, only: text_of
   implicit none
   integer, intent(in) :: n, bytes(n)
   integer, intent(out) :: n_statements, equals
   type(token), allocatable :: tokens(:)
   type(clause), allocatable :: clauses(:)

   tokens = tokens_of(text_of(bytes), 1, n)
   clauses = clauses_of(tokens)
   n_statements = size(clauses)
   equals = -1
   if (n_statements == 0) return
   if (clauses(1)%equals > 0) equals = tokens(clauses(1)%equals)%first - 1
end subroutine outline
