!> The expressions of a model as trees. Operators bind as they do in Python.
module srrfit_syntax
   use srrfit_base, only: dp, is_finite
   use srrfit_characters, only: number_text
   use srrfit_tokens, only: token, ends_operand, a_number, a_name, an_operator, a_stray
   use srrfit_vocabulary, only: is_keyword
   use srrfit_words, only: word_table
   implicit none
   private
   public :: syntax, branch

   integer, parameter, public :: most_brackets = 100
   !> Operations that each take the result of the one before, as in a long sum.
   integer, parameter, public :: most_depth = 1200
   !> The kinds of branch. A loop has its term and the arguments of its range below it.
   integer, parameter, public :: is_number = 1, is_imaginary = 2, is_name = 3, is_operator = 4, &
                                 is_call = 5, is_bracket = 6, is_loop = 7
   character(len=*), parameter :: misplaced = "a value is missing or misplaced"
   character(len=*), parameter :: form_of_sum = "write a sum as sum(a[i]*x^i for i in range(3))"

   type :: branch
      integer :: kind = 0
      integer :: first = 0, last = 0  !< bytes of the text
      integer :: word = 0  !< a name without its label, a function, or a loop's index
      integer :: label_at = 0  !< the byte of a name's square bracket
      integer :: keyword = 0  !< the word that names it, if it is such an argument
      character(len=2) :: symbol = ""
      real(dp) :: value = 0
      integer :: child = 0, next = 0  !< the first branch below it, and the one beside it
      integer :: depth = 0
   end type branch

   type :: syntax
      character(len=:), allocatable :: text
      type(word_table) :: words
      type(branch), allocatable :: tree(:)
      integer :: n_branches = 0
      !> The first fault, its byte, and the word if it is an unknown function.
      character(len=:), allocatable :: fault
      integer :: fault_at = 0, unknown = 0
      type(token), allocatable, private :: tokens(:)
      integer, private :: at = 0, level = 0
   contains
      procedure :: parse, refuse, failed, children_of
   end type syntax

contains

   !> Note a fault at a byte, unless there is one already.
   subroutine refuse(self, at, cause)
      class(syntax), intent(inout) :: self
      integer, intent(in) :: at
      character(len=*), intent(in) :: cause

      if (self%failed()) return
      self%fault = cause
      self%fault_at = at
   end subroutine refuse

   !> Whether there has been a fault.
   pure logical function failed(self)
      class(syntax), intent(in) :: self
      failed = allocated(self%fault)
   end function failed

   !> The branches just below one.
   pure function children_of(self, parent) result(children)
      class(syntax), intent(in) :: self
      integer, intent(in) :: parent
      integer, allocatable :: children(:)
      integer :: k, n, pass

      do pass = 1, 2
         n = 0
         k = self%tree(parent)%child
         do while (k > 0)
            n = n + 1
            if (pass == 2) children(n) = k
            k = self%tree(k)%next
         end do
         if (pass == 1) allocate (children(n))
      end do
   end function children_of

   !> The branch for an expression that ends before this byte. After a fault it means nothing.
   integer function parse(self, tokens, end_at) result(top)
      class(syntax), intent(inout) :: self
      type(token), intent(in) :: tokens(:)
      integer, intent(in) :: end_at

      if (.not. allocated(self%tree)) allocate (self%tree(size(tokens) + 8))
      call check_tokens(self, tokens, end_at)
      self%tokens = [tokens, token(a_stray, end_at, end_at)]
      self%at = 1
      top = 0
      if (.not. self%failed()) top = single_value(self)
      if (self%at <= size(tokens)) call self%refuse(self%tokens(self%at)%first, misplaced)
   end function parse

   !> Name what is wrong with a token by itself, or beside the one before it.
   subroutine check_tokens(self, tokens, end_at)
      type(syntax), intent(inout) :: self
      type(token), intent(in) :: tokens(:)
      integer, intent(in) :: end_at
      integer :: opened(most_brackets + 1), k, depth, loop_at
      logical :: after_operand, is_left_open

      depth = 0
      loop_at = -2
      after_operand = .false.
      is_left_open = count(tokens%symbol == "(") > count(tokens%symbol == ")")
      do k = 1, size(tokens)
         associate (one => tokens(k), word => self%text(tokens(k)%first:tokens(k)%last))
            if (is_left_open .and. depth > 0 .and. one%begins_line .and. after_operand .and. &
                one%kind /= an_operator) exit
            if (word == "for" .and. is_in_call("sum")) loop_at = k
            if (k == loop_at .or. k == loop_at + 2 .and. word == "in" .or. &
                word == "=" .and. is_in_call("convolve")) then
               after_operand = .false.
               cycle
            else if (one%kind == a_stray) then
               call refuse_stray(self, one%first, word)
            else if (one%kind == a_name .and. is_keyword(word)) then
               call self%refuse(one%first, "Python's '"//word//"' is not allowed")
            else if (one%kind /= an_operator .and. after_operand) then
               call self%refuse(one%first, "an operator such as * is missing before '"//word//"'")
            end if
            after_operand = ends_operand(one)
            if (one%symbol == "(") then
               depth = depth + 1
               opened(depth) = k
               if (depth > most_brackets) call self%refuse(one%first, &
                  "brackets nest deeper than the limit of "//number_text(most_brackets))
            else if (one%symbol == ")") then
               if (depth == 0) call self%refuse(one%first, "this bracket was never opened")
               depth = depth - 1
            end if
         end associate
         if (self%failed()) return
      end do
      if (depth > 0) call self%refuse(tokens(opened(depth))%first, "this bracket is never closed")
      if (.not. after_operand) call self%refuse(end_at, "it ends where a value should follow")

   contains

      logical function is_in_call(name)
         character(len=*), intent(in) :: name

         is_in_call = depth > 0
         if (is_in_call) is_in_call = opened(depth) > 1
         if (.not. is_in_call) return
         associate (before => tokens(opened(depth) - 1))
            is_in_call = self%text(before%first:before%last) == name
         end associate
      end function is_in_call

   end subroutine check_tokens

   subroutine refuse_stray(self, at, stray)
      type(syntax), intent(inout) :: self
      integer, intent(in) :: at
      character(len=*), intent(in) :: stray

      select case (stray)
      case ("."); call self%refuse(at, &
         "attribute access is not allowed; write exp(x), not np.exp(x)")
      case ("["); call self%refuse(at, "indexing is not allowed, but for labels as in a[run]; "// &
                                   "group terms with round brackets")
      case ("`"); call self%refuse(at, "this backtick is never closed")
      case ("="); call self%refuse(at, "an equals sign is not allowed here")
      case ("'", '"'); call self%refuse(at, "strings are not allowed")
      case default; call self%refuse(at, "'"//stray//"' is not allowed")
      end select
   end subroutine refuse_stray

   !> An expression, where a list of them is not wanted.
   recursive integer function single_value(self) result(top)
      type(syntax), intent(inout) :: self
      integer :: first

      first = self%tokens(self%at)%first
      top = expression(self, 1)
      if (self%tokens(self%at)%symbol == ",") then
         call self%refuse(first, "only numbers, names, operators and functions are allowed")
      end if
   end function single_value

   pure integer function binding_of(symbol)
      character(len=2), intent(in) :: symbol

      select case (symbol)
      case ("<", "<=", ">", ">=", "==", "!="); binding_of = 1
      case ("|"); binding_of = 2
      case ("&"); binding_of = 3
      case ("+", "-"); binding_of = 4
      case ("*", "/"); binding_of = 5
      case ("**"); binding_of = 6
      case default; binding_of = 0
      end select
   end function binding_of

   !> An expression whose operators bind at least so tightly.
   recursive integer function expression(self, least) result(top)
      type(syntax), intent(inout) :: self
      integer, value :: least
      character(len=2) :: symbol
      integer :: right, first

      self%level = self%level + 1
      symbol = self%tokens(self%at)%symbol
      first = self%tokens(self%at)%first
      if (self%level > most_depth + 2*most_brackets) call refuse_depth(self, first)
      if (self%failed()) then
         top = grown(self, branch())
      else if (symbol == "+" .or. symbol == "-") then
         self%at = self%at + 1
         right = expression(self, binding_of("**"))
         top = grown(self, branch(is_operator, first, self%tree(right)%last, symbol=symbol), &
            [right])
      else
         top = operand(self)
      end if
      do while (.not. self%failed())
         symbol = self%tokens(self%at)%symbol
         if (binding_of(symbol) < least) exit
         self%at = self%at + 1
         right = expression(self, min(binding_of(symbol) + 1, binding_of("**")))
         top = grown(self, branch(is_operator, first, self%tree(right)%last, symbol=symbol), &
                     [top, right])
         if (binding_of(symbol) == 1 .and. binding_of(self%tokens(self%at)%symbol) == 1) then
            call self%refuse(first, "write a chain of comparisons as (a < x) & (x < b)")
         end if
      end do
      self%level = self%level - 1
   end function expression

   recursive integer function operand(self) result(top)
      type(syntax), intent(inout) :: self
      type(token) :: one
      integer :: inner

      one = self%tokens(self%at)
      if (one%kind == a_name .or. one%kind == a_number .or. one%symbol == "(") self%at = self%at + 1
      if (one%kind == a_number) then
         top = grown(self, number_in(self, one))
      else if (one%kind == a_name .and. self%tokens(self%at)%symbol == "(") then
         top = call_of(self, one)
      else if (one%kind == a_name) then
         top = grown(self, name_in(self, one))
      else if (one%symbol == "(") then
         inner = single_value(self)
         top = grown(self, branch(is_bracket, one%first, self%tokens(self%at)%last), [inner])
         call expect(self, ")", misplaced)
      else
         call self%refuse(one%first, misplaced)
         top = grown(self, branch())
      end if
      if (self%tokens(self%at)%symbol == "(") then
         call self%refuse(one%first, "an operator such as * is missing before the next bracket")
      end if
   end function operand

   type(branch) function number_in(self, one) result(leaf)
      type(syntax), intent(inout) :: self
      type(token), intent(in) :: one
      integer :: status

      leaf = branch(merge(is_imaginary, is_number, self%text(one%last:one%last) == "j"), &
                    one%first, one%last)
      read (self%text(one%first:one%last - merge(1, 0, leaf%kind == is_imaginary)), *, &
            iostat=status) leaf%value
      if (status /= 0 .or. .not. is_finite(leaf%value)) then
         call self%refuse(one%first, "this number is too large")
      end if
   end function number_in

   type(branch) function name_in(self, one) result(leaf)
      type(syntax), intent(inout) :: self
      type(token), intent(in) :: one
      integer :: last

      leaf = branch(is_name, one%first, one%last)
      last = one%last
      if (self%text(last:last) == "]") then
         leaf%label_at = index(self%text(:last), "[", back=.true.)
         last = leaf%label_at - 1
      end if
      leaf%word = self%words%number_of(self%text(one%first:last))
   end function name_in

   !> From the bracket that follows a function's name.
   recursive integer function call_of(self, name) result(top)
      type(syntax), intent(inout) :: self
      type(token), intent(in) :: name
      type(branch) :: whole
      integer :: argument, previous, keyword

      whole = branch(is_call, name%first)
      whole%word = self%words%number_of(self%text(name%first:name%last))
      self%at = self%at + 1
      previous = 0
      do while (self%tokens(self%at)%symbol /= ")" .and. .not. self%failed())
         keyword = 0
         if (self%tokens(self%at)%symbol(:1) == "*") then
            call self%refuse(name%first, "only numbers, names, operators and functions are allowed")
         end if
         if (self%tokens(min(self%at + 1, size(self%tokens)))%symbol == "=") then
            keyword = next_word(self)
            self%at = self%at + 1
         end if
         argument = expression(self, 1)
         self%tree(argument)%keyword = keyword
         if (is_next(self, "for")) argument = loop_of(self, argument)
         if (previous == 0) whole%child = argument
         if (previous > 0) self%tree(previous)%next = argument
         previous = argument
         whole%depth = max(whole%depth, self%tree(argument)%depth + 1)
         if (self%tokens(self%at)%symbol /= ")") call expect(self, ",", misplaced)
      end do
      whole%last = self%tokens(self%at)%last
      call expect(self, ")", misplaced)
      top = grown(self, whole)
   end function call_of

   !> From the word "for" that follows a term.
   recursive integer function loop_of(self, term) result(top)
      type(syntax), intent(inout) :: self
      integer, value :: term
      type(branch) :: loop
      integer :: range

      loop = branch(is_loop, self%tree(term)%first)
      call expect(self, "for", form_of_sum)
      loop%word = next_word(self)
      call expect(self, "in", form_of_sum)
      if (.not. is_next(self, "range")) call self%refuse(self%tokens(self%at)%first, form_of_sum)
      range = operand(self)
      if (self%tree(range)%child == 0) call self%refuse(self%tree(range)%first, form_of_sum)
      top = grown(self, loop, [term, range])
   end function loop_of

   integer function next_word(self) result(word)
      type(syntax), intent(inout) :: self
      type(token) :: one

      one = self%tokens(self%at)
      word = 0
      if (one%kind /= a_name) call self%refuse(one%first, misplaced)
      if (self%failed()) return
      word = self%words%number_of(self%text(one%first:one%last))
      self%at = self%at + 1
   end function next_word

   pure logical function is_next(self, spelling)
      type(syntax), intent(in) :: self
      character(len=*), intent(in) :: spelling

      is_next = self%at < size(self%tokens)
      associate (one => self%tokens(self%at))
         if (is_next) is_next = self%text(one%first:one%last) == spelling
      end associate
   end function is_next

   subroutine expect(self, spelling, otherwise)
      type(syntax), intent(inout) :: self
      character(len=*), intent(in) :: spelling, otherwise

      if (is_next(self, spelling)) then
         self%at = self%at + 1
      else
         call self%refuse(self%tokens(self%at)%first, otherwise)
      end if
   end subroutine expect

   !> Add a branch, with these below it.
   integer function grown(self, new, children) result(top)
      type(syntax), intent(inout) :: self
      type(branch), value :: new
      integer, intent(in), optional :: children(:)
      type(branch), allocatable :: larger(:)

      if (present(children)) then
         new%child = children(1)
         if (size(children) > 1) self%tree(children(1))%next = children(2)
         new%depth = maxval(self%tree(children)%depth) + merge(0, 1, new%kind == is_bracket)
      end if
      if (new%depth > most_depth) call refuse_depth(self, new%first)
      if (self%n_branches == size(self%tree)) then
         allocate (larger(2*self%n_branches))
         larger(:self%n_branches) = self%tree
         call move_alloc(larger, self%tree)
      end if
      self%n_branches = self%n_branches + 1
      top = self%n_branches
      self%tree(top) = new
   end function grown

   subroutine refuse_depth(self, at)
      type(syntax), intent(inout) :: self
      integer, intent(in) :: at
      call self%refuse(at, "operations nest deeper than the limit of "//number_text(most_depth)// &
                       "; group the terms")
   end subroutine refuse_depth

end module srrfit_syntax
