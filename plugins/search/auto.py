from stillroom.core.strategy import SearchStrategy


class Auto(SearchStrategy): ...
