!> A table of the words in a model, so that each can be known by its number.
module srrfit_words
   use srrfit_base, only: i8
   implicit none
   private
   public :: word_table

   type :: word_table
      integer :: n = 0
      character(len=:), allocatable :: letters  !< of all the words, one after another
      integer, allocatable :: ends(:)  !< of each word there, counted from word 0
      integer, allocatable, private :: slots(:)
   contains
      procedure :: number_of, spelling, length_of
   end type word_table

contains

   !> The word's number. A new word is added.
   integer function number_of(self, word) result(number)
      class(word_table), intent(inout) :: self
      character(len=*), intent(in) :: word
      integer :: slot

      if (.not. allocated(self%slots)) then
         allocate (self%ends(0:31), self%slots(0:63), source=0)
         self%letters = repeat(" ", 256)
      end if
      if (self%n == ubound(self%ends, 1)) call grow(self)
      slot = slot_of(self, word)
      if (self%slots(slot) == 0) then
         associate (used => self%ends(self%n))
            if (used + len(word) > len(self%letters)) then
               self%letters = self%letters//repeat(" ", used + len(word))
            end if
            self%letters(used + 1:used + len(word)) = word
            self%ends(self%n + 1) = used + len(word)
         end associate
         self%n = self%n + 1
         self%slots(slot) = self%n
      end if
      number = self%slots(slot)
   end function number_of

   !> In bytes.
   pure integer function length_of(self, number)
      class(word_table), intent(in) :: self
      integer, intent(in) :: number
      length_of = self%ends(number) - self%ends(number - 1)
   end function length_of

   !> The word that has this number.
   pure function spelling(self, number) result(word)
      class(word_table), intent(in) :: self
      integer, intent(in) :: number
      character(len=self%ends(number) - self%ends(number - 1)) :: word
      word = self%letters(self%ends(number - 1) + 1:self%ends(number))
   end function spelling

   pure integer function slot_of(self, word) result(slot)
      type(word_table), intent(in) :: self
      character(len=*), intent(in) :: word
      integer(i8) :: hash
      integer :: k

      hash = 0
      do k = 1, len(word)
         hash = mod(hash*48271 + ichar(word(k:k)), 2147483647_i8)
      end do
      slot = int(mod(hash*48271, size(self%slots) - 1_i8))
      do while (self%slots(slot) /= 0)
         if (self%length_of(self%slots(slot)) == len(word)) then
            if (self%spelling(self%slots(slot)) == word) return
         end if
         slot = mod(slot + 1, size(self%slots))
      end do
   end function slot_of

   subroutine grow(self)
      type(word_table), intent(inout) :: self
      integer, allocatable :: ends(:)
      integer :: k, slot

      allocate (ends(0:2*self%n + 1))
      ends(:self%n) = self%ends
      call move_alloc(ends, self%ends)
      deallocate (self%slots)
      allocate (self%slots(0:4*self%n + 3), source=0)
      do k = 1, self%n
         slot = slot_of(self, self%spelling(k))
         self%slots(slot) = k
      end do
   end subroutine grow

end module srrfit_words
