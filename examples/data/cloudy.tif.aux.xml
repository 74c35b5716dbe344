<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category />
      <Category>water</Category>
      <Category>marsh</Category>
      <Category>meadow</Category>
      <Category>crops</Category>
      <Category>woods</Category>
    </CategoryNames>
    <GDALRasterAttributeTable tableType="thematic">
      <FieldDefn index="0">
        <Name>Value</Name>
        <Type>0</Type>
        <Usage>5</Usage>
      </FieldDefn>
      <FieldDefn index="1">
        <Name>Name</Name>
        <Type>2</Type>
        <Usage>2</Usage>
      </FieldDefn>
      <Row index="0">
        <F>1</F>
        <F>water</F>
      </Row>
      <Row index="1">
        <F>2</F>
        <F>marsh</F>
      </Row>
      <Row index="2">
        <F>3</F>
        <F>meadow</F>
      </Row>
      <Row index="3">
        <F>4</F>
        <F>crops</F>
      </Row>
      <Row index="4">
        <F>5</F>
        <F>woods</F>
      </Row>
    </GDALRasterAttributeTable>
  </PAMRasterBand>
</PAMDataset>
