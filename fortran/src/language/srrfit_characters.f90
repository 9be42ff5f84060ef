!> The characters of a model's text, which is UTF-8, and messages that point at one of them.
module srrfit_characters
   use srrfit_base, only: i8, integer_text
   implicit none
   private
   public :: decode, is_space, is_digit, is_letter, count_characters, located, number_text

   integer, parameter, public :: line_feed = 10
   !> Pairs of code points. Beyond ASCII, anything that is in neither list may be part of a name.
   integer, parameter :: spaces(*) = [9, 13, 28, 32, 133, 133, 160, 160, 5760, 5760, 8192, 8202, &
      8232, 8233, 8239, 8239, 8287, 8287, 12288, 12288]
   integer, parameter :: symbols(*) = [128, 169, 171, 177, 180, 180, 182, 184, 187, 187, 191, 191, &
      215, 215, 247, 247, 706, 709, 722, 735, 768, 879, 8192, 8303, 8314, 8318, 8330, 8334, &
      8352, 8447, 8451, 8457, 8592, 9311, 9472, 10101, 10132, 11263, 11776, 11822, 12288, 12292, &
      12296, 12320, 55296, 63743, 65024, 65135, 65279, 65295, 65306, 65312, 65339, 65344, &
      65371, 65381, 65504, 65535, 127744, 129791]
   integer, parameter :: euler_constant = 8455  !< a letter among the signs for degrees

contains

   !> The character that begins at this byte, and how many bytes it has.
   pure subroutine decode(text, at, point, length)
      character(len=*), intent(in) :: text
      integer, intent(in) :: at
      integer, intent(out) :: point, length
      integer :: k

      point = 0
      length = 1
      if (at > len(text)) return
      point = ichar(text(at:at))
      length = min(1 + count(point >= [192, 224, 240]), len(text) - at + 1)
      if (length > 1) point = iand(point, 2**(7 - length) - 1)
      do k = at + 1, at + length - 1
         point = 64*point + iand(ichar(text(k:k)), 63)
      end do
   end subroutine decode

   pure logical function is_among(point, ranges)
      integer, intent(in) :: point, ranges(:)
      is_among = any(ranges(1::2) <= point .and. point <= ranges(2::2))
   end function is_among

   !> Any kind of space, or a line break.
   pure logical function is_space(point)
      integer, intent(in) :: point
      is_space = is_among(point, spaces)
   end function is_space

   !> From 0 to 9.
   pure logical function is_digit(point)
      integer, intent(in) :: point
      is_digit = point >= iachar("0") .and. point <= iachar("9")
   end function is_digit

   !> Whether a name may begin with it.
   pure logical function is_letter(point)
      integer, intent(in) :: point

      if (point < 128) then
         is_letter = is_among(point, iachar(["a", "z", "A", "Z", "_", "_"]))
      else
         is_letter = .not. (is_among(point, symbols) .or. is_space(point)) .or. &
                     point == euler_constant
      end if
   end function is_letter

   pure logical function begins_character(byte)
      character(len=1), intent(in) :: byte
      begins_character = iand(ichar(byte), 192) /= 128
   end function begins_character

   !> Which may be fewer than its bytes.
   pure integer function count_characters(text) result(n)
      character(len=*), intent(in) :: text
      integer :: k

      n = 0
      do k = 1, len(text)
         if (begins_character(text(k:k))) n = n + 1
      end do
   end function count_characters

   !> The digits of a number, for a message.
   pure function number_text(n) result(text)
      integer, intent(in) :: n
      character(len=len_trim(integer_text(int(n, i8)))) :: text
      text = integer_text(int(n, i8))
   end function number_text

   !> A message that gives the cause and the place, and shows the text there with a pointer.
   pure subroutine located(text, at, cause, message)
      character(len=*), intent(in) :: text, cause
      integer, intent(in) :: at
      character(len=:), allocatable, intent(out) :: message
      integer, parameter :: shown_before = 50, shown_after = 30
      character(len=:), allocatable :: shown
      integer :: first, k, column, seen, point, length

      first = index(text(:at - 1), achar(line_feed), back=.true.) + 1
      column = count_characters(text(first:at - 1))
      message = "in the formula at "
      if (index(text, achar(line_feed)) > 0) then
         message = message//"line "// &
                   number_text(1 + count([(ichar(text(k:k)) == line_feed, k=1, at - 1)]))//", "
      end if
      shown = ""
      k = first
      do seen = 0, column + shown_after - 1
         call decode(text, k, point, length)
         if (k > len(text) .or. point == line_feed) exit
         if (seen >= column - shown_before) then
            if (is_space(point)) shown = shown//" "
            if (.not. is_space(point)) shown = shown//text(k:k + length - 1)
         end if
         k = k + length
      end do
      message = message//"character "//number_text(column + 1)//": "//cause//achar(line_feed)// &
                "  "//shown//achar(line_feed)//repeat(" ", 2 + min(column, shown_before))//"^"
   end subroutine located

end module srrfit_characters
