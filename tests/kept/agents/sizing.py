def stake(equity):
    return round(equity / 10, 2)
