import datetime as dt

import pytest

from rsjax.market.exchanges import EXCHANGES
from rsjax.market.sessions import NEW_YORK, closing_time, last_trading_day
from tests.market.samples import read


@pytest.mark.parametrize(
    ("ticker", "time", "expiry", "hours"),
    [
        ("SPXW", "2024-03-14 05:00 Asia/Tokyo", "2024-03-14", 24),
        ("SPXW", "2024-03-13 22:00 SAST", "2024-03-14", 24),
        ("SPXW", "1710356400000", "1710446400", 25),
        ("SPXW", "2024-12-23", "2024-12-24", 21),  # A half day.
        ("SPXW", "2024-11-29", "2024-12-02", 75),
        ("SPX", "2024-03-14", "2024-03-15", 17.5),  # The monthly series settles at the open.
        ("SPX", "2024-03-13", "2024-03-14", 24),
        ("SPX", "2014-04-16", "2014-04-19", 17.5),  # The Saturday after Good Friday.
        ("", "2013-03-14", "2013-03-16", 24),
        ("", "2024-03-14", "2024-03-16", 48),
        ("", "2024-03-13T16:00-04:00", "2024-03-14T20:00Z", 24),
        ("ODAX", "2024-03-14", "2024-03-15", 19.5),  # From Xetra's close to the auction at 13:00.
        ("DAX", "2024-03-14T15:00Z", "2024-03-15", 21),
        ("EURO STOXX 50", "2024-03-14", "2024-03-15", 18.5),
        ("UKX Index", "2024-03-14", "2024-03-15", 17.75),
        ("UKX Index", "2024-03-21", "2024-03-22", 24),  # A weekly settles at the close.
        ("^FCHI", "2021-12-23", "2021-12-24", 20 + 35 / 60),  # Paris shuts at 14:05.
        ("^N225", "2024-03-07", "2024-03-08", 18),
        ("^N225", "2024-12-12", "2024-12-13", 17.5),  # Tokyo now closes at 15:30.
        ("SAP.DE", "2024-03-14 12:00", "2024-03-15", 29.5),
        ("700 HK", "2024-12-23", "2024-12-24", 20),
        ("NIFTY", "2060-03-10 10:00", "2060-03-11", 29.5),  # Beyond the calendar's years.
        # A time that is stated stays, for the quotes and for the expiry.
        ("ODAX", "2024-03-14 21:00", "2024-03-15", 16),
        ("ODAX", "2024-03-14", "2024-03-15 17:30", 24),
        ("SPXW", "2024-03-13 16:15", "2024-03-14", 23.75),
        ("SPXW", "2024-03-13 21:00", "2024-03-14", 19),
        ("SPX", "2024-03-14", "2024-03-15 16:00", 24),
        ("", "2024-03-13 17:30", "2024-03-14", 22.5),
    ],
)
def test_the_hours_to_expiry(ticker, time, expiry, hours):
    chain = read(f"Ticker,Timestamp,Expiry,Strike,IV\n{ticker},{time},{expiry},100,0.2\n", spot=100)
    assert chain.quotes.maturity[0] * 365 * 24 == pytest.approx(hours)


@pytest.mark.parametrize(
    ("root", "expiry", "hours"),
    [
        ("SPY", "16:15", 24.25),
        ("SPY", "23:59", 24),
        ("SPX", "09:15", 17.25),
        ("SPX", "16:00", 17.5),
    ],
)
def test_an_expirys_time_beside_a_symbol(root, expiry, hours):
    text = f"Symbol,Expiry,IV\n{root}240315C00100000,2024-03-15 {expiry},0.2\n"
    chain = read(text, spot=100, date="2024-03-14")
    assert chain.quotes.maturity[0] * 365 * 24 == pytest.approx(hours)


def test_a_download_after_the_close_holds_the_close_unless_the_user_says_otherwise():
    text = "Ticker,Fetched At,Expiry,Strike,IV\nSPXW,2024-03-13 21:00,2024-03-14,100,0.2\n"
    for date, hours in (None, 24), ("2024-03-13 21:00", 19):
        maturity = read(text, spot=100, date=date).quotes.maturity[0]
        assert maturity * 365 * 24 == pytest.approx(hours)


@pytest.mark.slow
@pytest.mark.parametrize("zone", EXCHANGES)
def test_each_exchange_closes_in_the_afternoon(zone):
    for day in dt.date(2024, 3, 13), dt.date(2024, 3, 16), dt.date(2070, 3, 13):
        assert 13 <= closing_time(day, zone).hour <= 18


@pytest.mark.parametrize(("day", "hours"), [("2024-12-23", 72.25), ("2024-12-24", 51.25)])
def test_cboes_snapshot_is_a_quarter_of_an_hour_before_the_close(day, hours):
    header = "quote_date,expiration,strike,option_type,bid_1545,ask_1545"
    text = f"{header},underlying_bid_1545,underlying_ask_1545\n{day},2024-12-26,100,C,1,2,99,100\n"
    chain = read(text)
    assert (chain.quotes.maturity[0] * 365 * 24, chain.spot) == pytest.approx((hours, 99.5))


def test_trading_days_agree_with_quantlib():
    ql = pytest.importorskip("QuantLib")
    calendar = ql.UnitedStates(ql.UnitedStates.NYSE)
    days = [dt.date(1996, 1, 1) + dt.timedelta(count) for count in range(35 * 365)]
    ours = {day for day in days if last_trading_day(day) == day}
    assert ours == {day for day in days if calendar.isBusinessDay(ql.Date.from_date(day))}


def test_the_half_days_of_2025():
    days = [dt.date(2025, 1, 1) + dt.timedelta(count) for count in range(365)]
    early = [str(close) for day in days if (close := closing_time(day, NEW_YORK)).hour != 16]
    assert early == ["2025-07-03 13:00:00", "2025-11-28 13:00:00", "2025-12-24 13:00:00"]
