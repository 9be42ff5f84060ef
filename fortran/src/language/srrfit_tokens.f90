!> A model's text as numbers, names and operators, and as statements that are made of those.
module srrfit_tokens
   use srrfit_characters, only: decode, is_space, is_digit, is_letter, line_feed
   implicit none
   private
   public :: token, clause, tokens_of, clauses_of, ends_operand

   integer, parameter, public :: a_number = 1, a_name = 2, an_operator = 3, a_stray = 4
   integer, parameter :: minus_sign = 8722, times_sign = 215, middle_dot = 183

   type :: token
      integer :: kind = a_stray
      integer :: first = 0, last = 0  !< bytes of the text
      character(len=2) :: symbol = ""  !< of an operator or a stray, in its plainest spelling
      logical :: begins_line = .false.
   end type token

   !> The tokens of one statement. It has a left side if it has an equals sign.
   type :: clause
      integer :: first = 0, equals = 0, last = 0
   end type clause

contains

   !> Those of the bytes first to last. Spaces and comments give none.
   pure function tokens_of(text, first, last) result(tokens)
      character(len=*), intent(in) :: text
      integer, intent(in) :: first, last
      type(token), allocatable :: tokens(:), found(:)
      integer :: at, n, point, length
      logical :: begins_line, in_comment

      allocate (found(max(0, last - first + 1)))
      n = 0
      at = first
      begins_line = .false.
      in_comment = .false.
      do while (at <= last)
         call decode(text(:last), at, point, length)
         begins_line = begins_line .or. point == line_feed
         in_comment = point == iachar("#") .or. in_comment .and. point /= line_feed
         if (in_comment .or. is_space(point)) then
            at = at + length
            cycle
         end if
         n = n + 1
         found(n) = token_at(text(:last), at)
         found(n)%begins_line = begins_line
         begins_line = .false.
         at = found(n)%last + 1
      end do
      tokens = found(:n)
   end function tokens_of

   pure type(token) function token_at(text, at) result(found)
      character(len=*), intent(in) :: text
      integer, intent(in) :: at
      character(len=2) :: pair
      integer :: point, length, closing

      call decode(text, at, point, length)
      pair = text(at:min(at + 1, len(text)))
      found = token(an_operator, at, at + length - 1, pair(:1))
      closing = 0
      if (pair(:1) == "`") closing = index(text(at + 1:), "`")
      if (is_digit(point) .or. pair(:1) == "." .and. is_digit(ichar(pair(2:)))) then
         found = token(a_number, at, end_of_number(text, at))
      else if (is_letter(point)) then
         found = token(a_name, at, end_of_word(text, at))
         if (byte_at(text, found%last + 1) /= "[") return
         closing = found%last + 1 + scan(text(found%last + 2:), "[]")
         if (closing > found%last + 2 .and. text(closing:closing) == "]") found%last = closing
      else if (closing > 1) then
         found = token(a_name, at, at + closing)
      else if (any(pair == ["**", "<=", ">=", "==", "!="])) then
         found = token(an_operator, at, at + 1, pair)
      else if (pair(:1) == "^") then
         found%symbol = "**"
      else if (any(point == [minus_sign, times_sign, middle_dot])) then
         found%symbol = merge("-", "*", point == minus_sign)
      else if (scan(pair(:1), "-+*/(),<>&|") == 0) then
         found%kind = a_stray
      end if
   end function token_at

   !> A blank beyond the end.
   pure character(len=1) function byte_at(text, at)
      character(len=*), intent(in) :: text
      integer, intent(in) :: at

      byte_at = " "
      if (at <= len(text)) byte_at = text(at:at)
   end function byte_at

   pure integer function end_of_word(text, at) result(last)
      character(len=*), intent(in) :: text
      integer, intent(in) :: at
      integer :: point, length

      last = at - 1
      do while (last < len(text))
         call decode(text, last + 1, point, length)
         if (.not. (is_letter(point) .or. is_digit(point))) exit
         last = last + length
      end do
   end function end_of_word

   pure integer function end_of_number(text, at) result(last)
      character(len=*), intent(in) :: text
      integer, intent(in) :: at
      integer :: digits

      last = end_of_digits(at)
      if (byte_at(text, last + 1) == ".") last = end_of_digits(last + 2)
      if (scan(byte_at(text, last + 1), "eE") > 0) then
         digits = last + 2 + scan(byte_at(text, last + 2), "+-")
         if (end_of_digits(digits) >= digits) last = end_of_digits(digits)
      end if
      if (byte_at(text, last + 1) == "j") then
         if (end_of_word(text, last + 1) == last + 1) last = last + 1
      end if

   contains

      pure integer function end_of_digits(first) result(k)
         integer, intent(in) :: first

         k = first - 1
         do while (is_digit(ichar(byte_at(text, k + 1))))
            k = k + 1
         end do
      end function end_of_digits

   end function end_of_number

   !> Whether an expression could end with it.
   elemental logical function ends_operand(one)
      type(token), intent(in) :: one
      ends_operand = one%kind == a_number .or. one%kind == a_name .or. one%symbol == ")"
   end function ends_operand

   !> A statement ends at a semicolon, and with its line. It goes on inside brackets, and if the
   !> line ends or the next one begins with an operator. Text with no equals sign is one formula.
   pure function clauses_of(tokens) result(clauses)
      type(token), intent(in) :: tokens(:)
      type(clause), allocatable :: clauses(:), found(:)
      logical :: has_equals, is_open
      integer :: k, n, depth

      allocate (found(size(tokens)))
      has_equals = .false.
      depth = 0
      do k = 1, size(tokens)
         depth = depth + step_of(tokens(k))
         has_equals = has_equals .or. tokens(k)%symbol == "=" .and. depth <= 0
      end do
      n = 0
      is_open = .false.
      do k = 1, size(tokens)
         if (is_open .and. has_equals .and. depth <= 0) is_open = .not. begins_statement(k)
         if (tokens(k)%symbol == ";") then
            is_open = .false.
            cycle
         else if (.not. is_open) then
            n = n + 1
            found(n)%first = k
            is_open = .true.
            depth = 0
         end if
         depth = depth + step_of(tokens(k))
         if (tokens(k)%symbol == "=" .and. depth <= 0 .and. found(n)%equals == 0) then
            found(n)%equals = k
            depth = 0
         end if
         found(n)%last = k
      end do
      clauses = found(:n)

   contains

      pure integer function step_of(one)
         type(token), intent(in) :: one
         step_of = scan(one%symbol, "([") - scan(one%symbol, ")]")
      end function step_of

      pure logical function begins_statement(at) result(begins)
         integer, intent(in) :: at
         integer :: j, level

         begins = tokens(at)%begins_line .and. tokens(at)%symbol /= "="
         if (.not. begins) return
         level = 0
         do j = at, size(tokens)
            if (j > at .and. tokens(j)%begins_line .or. tokens(j)%symbol == ";") exit
            level = level + step_of(tokens(j))
            if (tokens(j)%symbol == "=" .and. level <= 0) return
         end do
         begins = ends_operand(tokens(at - 1)) .and. &
                  (tokens(at)%kind /= an_operator .or. tokens(at)%symbol == "(")
      end function begins_statement

   end function clauses_of

end module srrfit_tokens
