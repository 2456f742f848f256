"""Sets that are joined step by step, and facts that keep some of them apart."""

from collections import defaultdict
from collections.abc import Hashable, Iterable


class Groups:
    """A disjoint-set forest of numbers. A group goes by its lowest member.

    A group may give answers to some questions, such as what its name is. Two groups that answer
    one question differently are different things, and are never joined.
    """

    def __init__(self) -> None:
        self._parents: dict[int, int] = {}
        self._answers: dict[int, dict[Hashable, Hashable]] = {}

    def __getitem__(self, member: int) -> int:
        root = member
        while root in self._parents:
            root = self._parents[root]
        while member != root:
            self._parents[member], member = root, self._parents[member]
        return root

    def answer(self, member: int, question: Hashable, answer: Hashable) -> None:
        self._answers.setdefault(self[member], {}).setdefault(question, answer)

    def differ(self, one: int, other: int) -> bool:
        few, many = sorted((self._answers.get(self[each], {}) for each in (one, other)), key=len)
        return any(many.get(question, answer) != answer for question, answer in few.items())

    def join(self, one: int, other: int) -> bool:
        """Join two groups unless they differ, and say whether that changed anything."""
        root, branch = sorted((self[one], self[other]))
        if root == branch or self.differ(root, branch):
            return False
        self._parents[branch] = root
        few, many = sorted((self._answers.pop(each, {}) for each in (root, branch)), key=len)
        many.update(few)
        self._answers[root] = many
        return True

    def join_all(self, members: Iterable[int]) -> None:
        listed = list(members)
        for member in listed[1:]:
            self.join(listed[0], member)

    def split(self, members: Iterable[int]) -> dict[int, list[int]]:
        """Sort some numbers into their groups."""
        groups: dict[int, list[int]] = defaultdict(list)
        for member in sorted(members):
            groups[self[member]].append(member)
        return dict(groups)
