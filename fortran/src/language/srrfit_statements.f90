!> The statements of a model: what the left side of each makes it, and the tree of its right side.
module srrfit_statements
   use srrfit_characters, only: number_text
   use srrfit_syntax, only: syntax, is_call
   use srrfit_tokens, only: token, clause, tokens_of, clauses_of, a_name
   use srrfit_vocabulary, only: is_reserved, is_keyword, prelude_for, operation_of, no_operation
   implicit none
   private
   public :: script, statement, most_characters

   integer, parameter :: most_characters = 100000
   !> A statement has no left side; or it has a name, a function that is called, dX/dt, or X(t0).
   !> Any other left side, such as log(y) or 0, can only be something that is observed.
   integer, parameter, public :: bare = 0, definition = 1, a_function = 2, rate = 3, &
                                 initial_value = 4, relation = 5
   character(len=*), parameter, public :: statement_names(0:*) = [character(len=13) :: &
      "bare", "definition", "function", "rate", "initial_value", "relation"]

   type :: statement
      integer :: kind = bare
      integer :: word = 0  !< that it defines
      integer :: left_first = 1, left_last = 0  !< bytes of the text
      integer :: right_first = 1, right_last = 0
      integer :: right = 0  !< its branch
      integer, allocatable :: arguments(:)  !< the words of a function's
      integer :: time = 0  !< for a rate, the word after /d; for an initial value, the branch of t0
      logical :: is_built_in = .false.
      logical :: is_used = .false.  !< its word is on some right side
   end type statement

   type, extends(syntax) :: script
      type(statement), allocatable :: statements(:)
      integer :: n_own = 0  !< the statements after these are built in
   contains
      procedure :: read_text, find, built_in
   end type script

contains

   !> If ends_bare, the caller has data for a last line that has no left side.
   subroutine read_text(self, text, ends_bare)
      class(script), intent(inout) :: self
      character(len=*), intent(in) :: text
      logical, intent(in) :: ends_bare
      type(token), allocatable :: tokens(:)
      type(clause), allocatable :: clauses(:)
      integer :: k

      self%text = text
      tokens = tokens_of(text, 1, len(text))
      clauses = clauses_of(tokens)
      if (ends_bare .and. size(clauses) > 0) call part_last_line(self, tokens, clauses)
      self%n_own = size(clauses)
      allocate (self%statements(self%n_own))
      do k = 1, self%n_own
         call read_statement(self, tokens, clauses(k), k)
         if (clauses(k)%equals == 0 .and. k < self%n_own) then
            call self%refuse(tokens(clauses(k)%first)%first, "only the last line may have no "// &
                             "left side; to go on with a line, put it in brackets")
         end if
         if (self%failed()) return
      end do
      do k = 1, self%n_own
         if (clauses(k)%equals > 0) call read_left(self, tokens(clauses(k)%first: &
                                                                clauses(k)%equals - 1), k)
      end do
      do k = 1, self%n_own
         if (clauses(k)%equals > 0) call read_call(self, tokens(clauses(k)%first: &
                                                                clauses(k)%equals - 1), k)
      end do
      if (self%n_own > 0) call check_names(self)
   end subroutine read_text

   !> A last line that begins with a minus sign has been taken for part of the statement above it.
   subroutine part_last_line(self, tokens, clauses)
      type(script), intent(inout) :: self
      type(token), intent(in) :: tokens(:)
      type(clause), allocatable, intent(inout) :: clauses(:)
      type(clause) :: last
      integer :: k, depth, found

      last = clauses(size(clauses))
      if (last%equals == 0) return
      depth = 0
      found = 0
      do k = last%equals + 2, last%last
         if (tokens(k - 1)%symbol == "(") depth = depth + 1
         if (tokens(k - 1)%symbol == ")") depth = depth - 1
         if (.not. (tokens(k)%begins_line .and. tokens(k)%symbol == "-" .and. depth == 0)) cycle
         if (found > 0) call self%refuse(tokens(k)%first, "it is not clear where the last "// &
                                         "statement begins; put a semicolon before it")
         found = k
      end do
      if (found == 0) return
      clauses(size(clauses))%last = found - 1
      last = clause(found, 0, last%last)
      clauses = [clauses, last]
   end subroutine part_last_line

   subroutine read_statement(self, tokens, one, k)
      type(script), intent(inout) :: self
      type(token), intent(in) :: tokens(:)
      type(clause), intent(in) :: one
      integer, intent(in) :: k
      integer :: end_at

      associate (made => self%statements(k))
         made%right_first = tokens(one%first)%first
         made%right_last = tokens(one%last)%last
         if (one%equals == one%first) then
            call self%refuse(tokens(one%first)%first, "an equals sign is not allowed here")
         else if (one%equals > 0) then
            made%kind = relation
            made%left_first = tokens(one%first)%first
            made%left_last = tokens(one%equals - 1)%last
            made%right_first = tokens(one%equals)%last + 1
         end if
         end_at = made%right_last + 1
         if (len_trim(self%text(end_at:)) == 0) end_at = len(self%text) + 1
         made%right = self%parse(tokens(max(one%first, one%equals + 1):one%last), end_at)
      end associate
   end subroutine read_statement

   pure logical function is_plain_name(self, one)
      type(script), intent(in) :: self
      type(token), intent(in) :: one

      is_plain_name = one%kind == a_name .and. self%text(one%last:one%last) /= "]"
      if (is_plain_name) is_plain_name = .not. is_keyword(self%text(one%first:one%last))
   end function is_plain_name

   !> Recognise a name, and dX/dt.
   subroutine read_left(self, left, k)
      type(script), intent(inout) :: self
      type(token), intent(in) :: left(:)
      integer, intent(in) :: k
      integer :: slash

      associate (made => self%statements(k))
         slash = findloc(left%symbol == "/", .true., dim=1)
         if (size(left) == 1) then
            if (.not. is_plain_name(self, left(1))) return
            made%kind = definition
            made%word = self%words%number_of(self%text(left(1)%first:left(1)%last))
         else if (slash > 0) then
            made%word = word_after_d(left(:slash - 1))
            made%time = word_after_d(left(slash + 1:))
            if (min(made%word, made%time) > 0) made%kind = rate
            if (made%kind /= rate) made%word = 0
         end if
      end associate

   contains

      integer function word_after_d(side) result(word)
         type(token), intent(in) :: side(:)

         word = 0
         if (size(side) < 1 .or. size(side) > 2) return
         if (.not. is_plain_name(self, side(size(side)))) return
         associate (first => side(1)%first, last => side(size(side))%last)
            if (self%text(first:first) /= "d" .or. last == first) return
            if (size(side) == 2 .and. (side(1)%last > first .or. self%text(last:last) /= "`")) then
               return
            end if
            word = self%words%number_of(self%text(max(first + 1, side(size(side))%first):last))
         end associate
      end function word_after_d

   end subroutine read_left

   !> Recognise X(t0) and f(u, v).
   subroutine read_call(self, left, k)
      type(script), intent(inout) :: self
      type(token), intent(in) :: left(:)
      integer, intent(in) :: k
      integer :: word, n, j

      n = size(left)
      if (n < 3) return
      if (.not. (is_plain_name(self, left(1)) .and. left(2)%symbol == "(" .and. &
                 left(n)%symbol == ")")) return
      word = self%words%number_of(self%text(left(1)%first:left(1)%last))
      associate (made => self%statements(k))
         if (self%find(word, rate) > 0) then
            made%kind = initial_value
            made%word = word
            made%time = self%parse(left(3:n - 1), left(n)%first)
            return
         end if
         if (is_reserved(self%words%spelling(word)) .or. any(left(4:n - 1:2)%symbol /= ",")) return
         if (.not. all([(is_plain_name(self, left(j)), j=3, n - 1, 2)])) return
         if (.not. any(self%tree%kind == is_call .and. self%tree%word == word)) return
         made%kind = a_function
         made%word = word
         allocate (made%arguments((n - 2)/2))
         do j = 1, size(made%arguments)
            associate (one => left(2*j + 1))
               made%arguments(j) = self%words%number_of(self%text(one%first:one%last))
               if (any(made%arguments(:j - 1) == made%arguments(j))) then
                  call self%refuse(one%first, "this argument is named twice")
               end if
            end associate
         end do
      end associate
   end subroutine read_call

   !> Each name has one meaning, and each state has one initial value.
   subroutine check_names(self)
      type(script), intent(inout) :: self
      integer :: seen(0:self%words%n, 2), k, j, side, time
      logical :: is_used(0:self%words%n)
      character(len=:), allocatable :: name

      is_used = .false.
      do k = 1, self%n_branches
         is_used(self%tree(k)%word) = .true.
      end do
      seen = 0
      time = 0
      do k = 1, self%n_own
         if (self%statements(k)%word == 0) cycle
         name = self%words%spelling(self%statements(k)%word)
         associate (one => self%statements(k))
            side = merge(2, 1, one%kind == initial_value)
            if (seen(one%word, side) > 0) then
               associate (first => self%statements(seen(one%word, side))%left_first)
                  call self%refuse(one%left_first, self%text(one%left_first:one%left_last)// &
                     " is defined twice; the first time is on line "// &
                     number_text(1 + count([(self%text(j:j) == new_line("a"), j=1, first)])))
               end associate
            end if
            seen(one%word, side) = k
            one%is_used = is_used(one%word)
            if (is_reserved(name)) call self%refuse(one%left_first, name//" is a function; "// &
                                                    "choose another name")
            if (one%kind /= rate) cycle
            if (time == 0) time = one%time
            if (one%time /= time) call self%refuse(one%left_first, "all the rates must be by "// &
                                                   "the same column, "//self%words%spelling(time))
            if (self%find(one%word, initial_value) == 0) call self%refuse(one%left_first, &
               "the state "//name//" has no initial value; give it as "//name//"(0) = ...")
         end associate
      end do
      if (time == 0) return
      if (seen(time, 1) > 0) call self%refuse(self%statements(seen(time, 1))%left_first, &
         "the rates are by "//self%words%spelling(time)//", so it must be a column")
   end subroutine check_names

   !> The model's own statement of this kind for a word, or 0.
   pure integer function find(self, word, kind)
      class(script), intent(in) :: self
      integer, intent(in) :: word, kind

      do find = 1, self%n_own
         if (self%statements(find)%word == word .and. self%statements(find)%kind == kind) return
      end do
      find = 0
   end function find

   !> The statement for a function that is written in the language, or 0. It is read when it is
   !> first wanted.
   integer function built_in(self, name) result(k)
      class(script), intent(inout) :: self
      character(len=*), intent(in) :: name
      type(statement), allocatable :: more(:)
      type(token), allocatable :: tokens(:)
      integer :: word, first, equals, j

      word = self%words%number_of(name)
      do k = self%n_own + 1, size(self%statements)
         if (self%statements(k)%word == word) return
      end do
      k = 0
      if (operation_of(name) /= no_operation .or. prelude_for(name) == "") return
      first = len(self%text) + 1
      self%text = self%text//trim(prelude_for(name))
      tokens = tokens_of(self%text, first, len(self%text))
      equals = findloc(tokens%symbol == "=", .true., dim=1)
      k = size(self%statements) + 1
      allocate (more(k))
      more(:k - 1) = self%statements
      call move_alloc(more, self%statements)
      associate (made => self%statements(k))
         made%kind = a_function
         made%word = word
         made%is_built_in = .true.
         allocate (made%arguments((equals - 3)/2))
         do j = 1, size(made%arguments)
            made%arguments(j) = self%words%number_of(self%text(tokens(2*j + 1)%first: &
                                                               tokens(2*j + 1)%last))
         end do
         made%right = self%parse(tokens(equals + 1:), len(self%text) + 1)
      end associate
   end function built_in

end module srrfit_statements
